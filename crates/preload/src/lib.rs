//! `libgpuprio.so` tells the daemon when its host has GPU work that can run.
//!
//! Each layer uses only those below it:
//!
//! 1. The entry points. A call arrives in a stub of `hooks`, which `lookup` has put
//!    in the program's way, and `dispatch` passes it on. `header` is `gpuprio.h`,
//!    and `origin` runs when the library is loaded.
//! 2. `tracking` knows which streams have work, and so whether the process is busy.
//! 3. `driver` has the calls that we make of CUDA, and `link` reaches the daemon.
//! 4. `sys` has what we need of the operating system, and `log` writes messages.
//!
//! No thread starts and no descriptor is opened until the host uses CUDA or marks a job.

mod dispatch;
mod driver;
mod header;
mod hooks;
mod link;
mod log;
mod lookup;
mod origin;
mod sys;
mod tracking;
