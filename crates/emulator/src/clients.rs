//! Gives each CUDA process its channel, and takes it back when the process ends.

use crate::gpu::Client;
use crate::machine::Machine;
use crate::sys;
use gpuprio_emulator_wire::{Channel, MappedChannel};
use gpuprio_linux::{Pid, Process};
use nix::fcntl::{FcntlArg, SealFlag, fcntl};
use nix::sys::memfd::{MFdFlags, memfd_create};
use nix::sys::socket::{ControlMessage, MsgFlags, getsockopt, sendmsg, sockopt};
use std::fs::File;
use std::io::{self, IoSlice, Read};
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

/// How soon an `exec` is noticed, in milliseconds.
const EXEC_CHECK: u16 = 100;

pub fn listen(path: &Path, machine: &Arc<Machine>) -> io::Result<()> {
    let listener = UnixListener::bind(path)?;
    crate::set_mode(path, 0o666)?;
    let machine = Arc::clone(machine);
    sys::spawn_hardware("gpu-accept", move || {
        for (id, stream) in (0..).zip(listener.incoming()) {
            let machine = Arc::clone(&machine);
            // A client that is not served gets an error from `cuInit`.
            let serve = |stream| move || drop(serve(id, stream, &machine));
            if stream.and_then(|stream| sys::spawn_hardware("gpu-client", serve(stream))).is_err() {
                std::thread::sleep(Duration::from_millis(10));
            }
        }
    })
}

fn serve(id: u64, mut stream: UnixStream, machine: &Machine) -> io::Result<()> {
    // A waiting process connects without a word to see that the GPU still exists.
    stream.read_exact(&mut [0])?;
    let client = Client { id, pid: getsockopt(&stream, sockopt::PeerCredentials)?.pid() };
    let name = format!("emulated-gpu-{id}.");
    let memfd = File::from(memfd_create(
        name.as_str(),
        MFdFlags::MFD_CLOEXEC | MFdFlags::MFD_ALLOW_SEALING,
    )?);
    memfd.set_len(size_of::<Channel>() as u64)?;
    fcntl(&memfd, FcntlArg::F_ADD_SEALS(SealFlag::F_SEAL_SHRINK))?;
    let channel = Arc::new(MappedChannel::new(memfd.as_fd())?);
    let process = Process::open(Pid(client.pid)).map_err(io::Error::other)?;

    let rights = [ControlMessage::ScmRights(&[memfd.as_raw_fd()])];
    sendmsg::<()>(
        stream.as_raw_fd(),
        &[IoSlice::new(&[0])],
        &rights,
        MsgFlags::MSG_NOSIGNAL,
        None,
    )?;
    drop(memfd);
    machine.connect(client, Arc::clone(&channel));

    let gone = AtomicBool::new(false);
    std::thread::scope(|scope| {
        // A scoped thread inherits this one's priority.
        scope.spawn(|| {
            while !gone.load(SeqCst) {
                machine.with_gpu(|_| ());
                let ready = || channel.has_commands() || gone.load(SeqCst);
                channel.doorbell.sleep_unless(Duration::from_secs(3600), ready);
            }
        });
        // The client closes the socket once it has mapped the channel.
        let _ = stream.read(&mut [0]);
        while !process.ends_within(EXEC_CHECK) && still_maps(&process, &name) {}
        gone.store(true, SeqCst);
        channel.doorbell.raise();
    });
    machine.disconnect(client);
    Ok(())
}

/// Like the real driver's, a context lasts while it is mapped, whichever
/// descriptors the process closes. Maps that cannot be read prove nothing.
fn still_maps(process: &Process, name: &str) -> bool {
    let maps = process.memory_maps().unwrap_or_default();
    maps.is_empty() || maps.contains(name)
}
