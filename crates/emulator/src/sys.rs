//! The threads that stand for hardware, and a system call that nix does not wrap.
#![allow(unsafe_code)]

use gpuprio_linux::{Scheduling, ThreadId, real_time_limit};
use std::io;
use std::sync::mpsc;

/// Gives the calling thread the highest real-time priority that it may have.
/// Its clients have the same limit, so none of them outranks it.
/// The threads that it starts inherit that priority.
fn outrank_clients() -> bool {
    let try_at = |priority| Scheduling::fifo(priority).apply(ThreadId::CALLER).is_ok();
    try_at(99) || try_at(real_time_limit().get())
}

pub fn may_run_real_time() -> bool {
    std::thread::spawn(outrank_clients).join().unwrap_or(false)
}

/// Starts a thread that stands for hardware, and waits until it has its priority.
pub fn spawn_hardware(name: &str, work: impl FnOnce() + Send + 'static) -> io::Result<()> {
    let (ready, is_ready) = mpsc::channel::<()>();
    std::thread::Builder::new().name(name.into()).spawn(move || {
        outrank_clients();
        // Without SCHED_FIFO, timers would otherwise be 50 µs late.
        let _ = nix::sys::prctl::set_timerslack(1);
        drop(ready);
        work();
    })?;
    let _ = is_ready.recv();
    Ok(())
}

pub fn has_cap_sys_nice(thread: i32) -> bool {
    const VERSION_3: i32 = 0x2008_0522;
    const CAP_SYS_NICE: u32 = 23;
    let mut header = [VERSION_3, thread];
    let mut sets = [0u32; 6];
    // SAFETY: both buffers have the sizes of version 3. The effective set comes first.
    let status = unsafe { libc::syscall(libc::SYS_capget, &mut header, &mut sets) };
    status == 0 && sets[0] & 1 << CAP_SYS_NICE != 0
}
