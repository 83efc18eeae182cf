//! The driver's device files. `sched`, `tsg` and `power` say what a call does. `fuse`
//! and `seccomp` are two ways to receive a real `ioctl(2)` in user space. `open` has all
//! that for NVIDIA's open kernel module.

mod fuse;
mod open;
mod power;
mod sched;
mod seccomp;
mod trap;
mod tsg;

pub use fuse::unmount;

use crate::machine::Machine;
use crate::{Driver, Error, Options};
use gpuprio_emulator_wire::now;
use nix::errno::Errno;
use power::PowerNode;
use sched::SchedNode;
use std::io;
use std::num::NonZeroU32;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;
use tsg::TsgNode;

/// How long the driver waits for a preemption, in nanoseconds.
const PREEMPTION_TIMEOUT: u64 = 100_000_000;

/// Makes a call fail now and then, by turns as if interrupted and for good.
struct Faults {
    every: Option<NonZeroU32>,
    calls: AtomicU32,
}

impl Faults {
    fn check(&self) -> Result<(), Errno> {
        let call = self.calls.fetch_add(1, Ordering::Relaxed).wrapping_add(1);
        match self.every.filter(|every| call % *every == 0) {
            Some(every) if (call / every).is_multiple_of(2) => Err(Errno::EINTR),
            Some(_) => Err(Errno::EIO),
            None => Ok(()),
        }
    }
}

/// A call returns when the GPU has done what it asked for.
fn sleep_until(time: u64) {
    std::thread::sleep(Duration::from_nanos(time.saturating_sub(now())));
}

/// Waits as a preemption of any TSG does while a context switch is pending.
fn await_switch(machine: &Machine) -> Result<(), Errno> {
    let Some(switch) = machine.with_gpu(|gpu| gpu.pending_switch()) else { return Ok(()) };
    let timeout = now() + PREEMPTION_TIMEOUT;
    sleep_until(switch.min(timeout));
    if switch > timeout { Err(Errno::ETIMEDOUT) } else { Ok(()) }
}

/// What answers behind the files.
#[derive(Clone)]
struct Nodes {
    sched: Arc<SchedNode>,
    tsgs: Arc<TsgNode>,
    power: Arc<PowerNode>,
}

/// Unmounts the device files when it is dropped.
pub struct Devices(Option<PathBuf>);

impl Drop for Devices {
    fn drop(&mut self) {
        if let Some(dir) = &self.0 {
            unmount(dir);
        }
    }
}

pub fn offer(
    dir: &Path,
    options: &Options,
    machine: &Arc<Machine>,
    notes: &mut Vec<String>,
) -> Result<Devices, Error> {
    let faults = || Faults { every: options.fail_every, calls: 0.into() };
    if let Some(settings) = &options.open_module {
        let module = open::Module::start(machine, settings, faults())?;
        let mounted = open::fuse::mount(dir, &module);
        return mounted_or_trapped(dir, mounted, || open::seccomp::serve(dir, &module), notes);
    }
    let patch_revision = match options.driver {
        Driver::Generic => return Ok(Devices(None)),
        Driver::Stock => None,
        Driver::Patched if options.has_first_patch => Some(1),
        Driver::Patched => Some(gpuprio_ioctl_sys::PATCH_REVISION),
    };
    let nodes = Nodes {
        sched: SchedNode::new(machine, patch_revision, faults()),
        tsgs: Arc::new(TsgNode { machine: Arc::clone(machine), faults: faults() }),
        power: Arc::new(PowerNode::new(options.is_cold)),
    };
    mounted_or_trapped(dir, fuse::mount(dir, &nodes), || seccomp::serve(dir, &nodes), notes)
}

fn mounted_or_trapped(
    dir: &Path,
    mounted: io::Result<()>,
    trap: impl FnOnce() -> io::Result<()>,
    notes: &mut Vec<String>,
) -> Result<Devices, Error> {
    let Err(fuse) = mounted else {
        return Ok(Devices(Some(dir.into())));
    };
    if let Err(seccomp) = trap() {
        return Err(Error::NoDevices { fuse, seccomp });
    }
    notes.push("FUSE is not allowed here, so a seccomp filter answers the ioctls".into());
    Ok(Devices(None))
}
