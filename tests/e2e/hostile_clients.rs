//! A client that misbehaves harms only itself. Here the test is that client.

use crate::lab::*;
use gpuprio_protocol::status::State::{Idle, Parked};
use nix::fcntl::{FcntlArg, SealFlag, fcntl};
use nix::sys::eventfd::EventFd;
use nix::sys::memfd::{MFdFlags, memfd_create};
use nix::sys::socket::{ControlMessage, MsgFlags, sendmsg};
use std::fs::File;
use std::io::{BufRead, BufReader, IoSlice, Write};
use std::os::fd::{AsRawFd, RawFd};
use std::os::unix::fs::FileExt;
use std::os::unix::net::UnixStream;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

fn page(size: u64, seals: SealFlag) -> File {
    let file = File::from(
        memfd_create("page", MFdFlags::MFD_ALLOW_SEALING | MFdFlags::MFD_CLOEXEC).unwrap(),
    );
    file.set_len(size).unwrap();
    fcntl(&file, FcntlArg::F_ADD_SEALS(seals)).unwrap();
    file
}

fn request(lab: &Lab, line: &[u8], fds: &[RawFd]) -> (String, UnixStream) {
    let socket = lab.connect().unwrap();
    let mut answer = String::new();
    sendmsg::<()>(
        socket.as_raw_fd(),
        &[IoSlice::new(line)],
        &[ControlMessage::ScmRights(fds)],
        MsgFlags::empty(),
        None,
    )
    .unwrap();
    let _ = BufReader::new(&socket).read_line(&mut answer);
    (answer, socket)
}

/// Honest clients are admitted and scheduled, while `mischief` goes on and on.
fn assert_unharmed(lab: &Lab, mut mischief: impl FnMut() + Send) {
    let done = AtomicBool::new(false);
    std::thread::scope(|scope| {
        let start = std::time::Instant::now();
        let done = &done;
        scope.spawn(move || {
            while !done.load(Relaxed) && start.elapsed().as_secs() < 30 {
                mischief();
            }
        });
        let mut low = lab.plain_puppet();
        let mut high = lab.puppet(70);
        low.obey(&format!("launch 0 {ENDLESS}"));
        high.obey("run 0 200");
        let kernel = lab.kernel(&high, 0);
        done.store(true, Relaxed);
        assert_eq!(lab.gpu_time(&low, kernel.end - kernel.length / 2, kernel.end), 0);
    });
}

#[test]
fn garbage_and_unsafe_pages_are_refused() {
    let lab = Lab::new("patched", NO_LIMIT);
    let bell = EventFd::new().unwrap();
    let good = page(4096, SealFlag::F_SEAL_SHRINK);
    let unsealed = page(4096, SealFlag::empty());
    let empty = page(0, SealFlag::F_SEAL_SHRINK);
    let [bell, good, unsealed, empty] =
        [bell.as_raw_fd(), good.as_raw_fd(), unsealed.as_raw_fd(), empty.as_raw_fd()];
    let join = b"gpuprio/1 join\n".as_slice();
    for (line, fds, reason) in [
        (b"\xff\0\n".as_slice(), vec![], "malformed"),
        (&[b'x'; 256], vec![], "malformed"),
        (b"gpuprio/9 join\n", vec![good, bell], "protocol version 9"),
        (b"gpuprio/1 join priority=100\n", vec![good, bell], "from 0"),
        (join, vec![], "two descriptors"),
        (join, vec![bell; 200], "two descriptors"),
        (join, vec![unsealed, bell], "sealed"),
        (join, vec![empty, bell], "4096"),
        (join, vec![good, good], "eventfd"),
    ] {
        let (answer, _) = request(&lab, line, &fds);
        assert!(answer.starts_with("error ") && answer.contains(reason), "{answer}");
    }
    lab.daemon().await_error("speaks protocol version 9, and the daemon 1, so it runs unmanaged");
    let mut random = fastrand::Rng::with_seed(1);
    let path = lab.variable("GPUPRIO_SOCKET");
    assert_unharmed(&lab, || {
        let noise: Vec<_> = (0..random.usize(..600)).map(|_| random.u8(..)).collect();
        let _ = UnixStream::connect(path).and_then(|mut socket| socket.write_all(&noise));
    });
}

#[test]
fn scribbling_and_ringing_without_pause_harm_nobody() {
    let lab = Lab::new("patched", NO_LIMIT);
    let bell = EventFd::new().unwrap();
    let page = page(4096, SealFlag::F_SEAL_SHRINK);
    // Once the daemon has the page, it can be written only through an older mapping.
    #[allow(unsafe_code)]
    // SAFETY: a new mapping, which is only used through /proc/self/mem.
    let address =
        unsafe { libc::mmap(std::ptr::null_mut(), 4096, 3, libc::MAP_SHARED, page.as_raw_fd(), 0) }
            as u64;
    let memory = File::options().write(true).open("/proc/self/mem").unwrap();
    let (answer, socket) =
        request(&lab, b"gpuprio/1 join priority=10\n", &[page.as_raw_fd(), bell.as_raw_fd()]);
    assert_eq!(answer, "welcome\n");
    assert!(page.set_len(0).is_err());
    let mut random = fastrand::Rng::with_seed(1);
    assert_unharmed(&lab, || {
        let noise: [u8; 64] =
            if random.bool() { [0xff; 64] } else { std::array::from_fn(|_| random.u8(..)) };
        memory.write_all_at(&noise, address).unwrap();
        (0..100).for_each(|_| _ = bell.write(1));
    });
    memory.write_all_at(&[0xff; 64], address).unwrap();
    bell.write(1).unwrap();
    let low = lab.plain_puppet();
    let above = lab.puppet(11);
    lab.await_state(&low, Parked);
    lab.assert_stays(&above, Idle);
    drop(socket);
    lab.await_state(&low, Idle);
}

#[test]
fn thousands_of_connections_that_never_read_harm_nobody() {
    let lab = Lab::new("patched", NO_LIMIT);
    let script = "import resource, socket, sys, os
resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
held = []
for n in range(10**9):
    s = socket.socket(socket.AF_UNIX)
    s.connect(os.environ['GPUPRIO_SOCKET'])
    try: s.send(b'gpuprio/1 status\\n'[:n % 2 * 99])
    except OSError: pass
    held = held[-3000:] + [s]
    if n == 3000: print(0, flush=True)";
    let mut flood =
        Program::spawn(lab.command(test_tool("python/bin/python")).args(["-c", script]));
    assert_eq!(flood.line(), "0");
    assert_unharmed(&lab, || pause(1));
    assert!(std::fs::read_dir(format!("/proc/{}/fd", lab.daemon().pid)).unwrap().count() < 300);
    assert_eq!(flood.ended(), None);
}
