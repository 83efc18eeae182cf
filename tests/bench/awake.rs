//! Keeps the cores from halting, as `idle=poll` does. A core that halts wakes late, on a virtual
//! machine by milliseconds, so that any load would seem to make the daemon faster.

use crate::lab::succeed;
use gpuprio_linux::{Cores, ThreadId, pin_to};
use std::process::Command;

/// The threads run only while a core has nothing else to do, and end with the process.
pub fn keep_cores_awake() {
    for core in Cores::of(ThreadId::CALLER).unwrap().iter() {
        std::thread::spawn(move || {
            pin_to(ThreadId::CALLER, core).unwrap();
            let thread = ThreadId::current().to_string();
            succeed(Command::new("chrt").args(["--idle", "--pid", "0", &thread]));
            loop {
                std::hint::spin_loop();
            }
        });
    }
}
