//! The time that calls take inside the driver, if the emulator is asked for it.

use crate::error::Status;
use crate::link::model;
use crate::{driver, sys};
use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

const UNLOAD_TIME: Duration = Duration::from_millis(300);

/// How many threads are in a long call.
static LONG_CALLS: Mutex<usize> = Mutex::new(0);
static LONG_CALL_ENDED: Condvar = Condvar::new();

fn long_calls() -> MutexGuard<'static, usize> {
    LONG_CALLS.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Fails where CUDA may not be called. A forked child may have inherited the lock.
fn check_caller() -> Status {
    driver::with(|_| Ok(()))
}

/// Uses the CPU for as long as a launch costs. Time without the CPU does not count.
pub fn pay_for_launch() {
    let cost = model().launch_cost;
    if cost.is_zero() {
        return;
    }
    let start = sys::thread_cpu_time();
    while sys::thread_cpu_time() - start < cost {
        std::hint::spin_loop();
    }
}

/// Runs `call`. If queries block, those of other threads wait for its end.
pub fn long_call(call: impl FnOnce() -> Status) -> Status {
    if !model().blocking_queries {
        return call();
    }
    check_caller()?;
    *long_calls() += 1;
    let status = call();
    *long_calls() -= 1;
    LONG_CALL_ENDED.notify_all();
    status
}

/// If queries block, unloading a module is a long call.
pub fn pay_for_unload() -> Status {
    if !model().blocking_queries {
        return Ok(());
    }
    long_call(|| {
        std::thread::sleep(UNLOAD_TIME);
        Ok(())
    })
}

/// What a query does first.
pub fn wait_for_long_calls() -> Status {
    if model().blocking_queries {
        check_caller()?;
        drop(LONG_CALL_ENDED.wait_while(long_calls(), |count| *count > 0));
    }
    Ok(())
}
