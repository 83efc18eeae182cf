//! Traps chosen ioctls of descendant processes, by seccomp's user notification.
#![allow(unsafe_code)]

use libc::{BPF_ABS, BPF_ALU, BPF_AND, BPF_JEQ, BPF_JMP, BPF_K, BPF_LD, BPF_RET, BPF_W};
use nix::errno::Errno;
use std::io;
use std::mem::offset_of;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd};

nix::ioctl_readwrite!(receive, b'!', 0, libc::seccomp_notif);
nix::ioctl_readwrite!(respond, b'!', 1, libc::seccomp_notif_resp);

/// An ioctl whose caller waits for an answer.
pub struct Call {
    id: u64,
    pub thread: i32,
    pub fd: i32,
    pub request: u32,
    pub argument: u64,
}

pub struct Trap(OwnedFd);

impl Trap {
    /// Traps the ioctls of the type `magic`, and `others`, in the calling thread and in all
    /// that it starts. The filter guards nothing, so it need not check the architecture.
    pub fn install(magic: u8, others: &[u32]) -> io::Result<Self> {
        let op = |code: u32, k: u32, jt, jf| libc::sock_filter { code: code as u16, jt, jf, k };
        let load = |offset: usize| op(BPF_LD | BPF_W | BPF_ABS, offset as u32, 0, 0);
        let equals = |value, then, otherwise| op(BPF_JMP | BPF_JEQ | BPF_K, value, then, otherwise);
        let count = others.len() as u8;
        let mut filter = vec![
            load(offset_of!(libc::seccomp_data, nr)),
            equals(libc::SYS_ioctl as u32, 0, count + 4),
            load(offset_of!(libc::seccomp_data, args) + size_of::<u64>()),
        ];
        filter.extend(others.iter().zip(0..).map(|(other, at)| equals(*other, count - at + 1, 0)));
        filter.extend([
            op(BPF_ALU | BPF_AND | BPF_K, 0xff00, 0, 0),
            equals(u32::from(magic) << 8, 0, 1),
            op(BPF_RET | BPF_K, libc::SECCOMP_RET_USER_NOTIF, 0, 0),
            op(BPF_RET | BPF_K, libc::SECCOMP_RET_ALLOW, 0, 0),
        ]);
        let program = libc::sock_fprog { len: filter.len() as u16, filter: filter.as_mut_ptr() };
        let flags = libc::SECCOMP_FILTER_FLAG_NEW_LISTENER | libc::SECCOMP_FILTER_FLAG_SPEC_ALLOW;
        let install = || {
            // SAFETY: `program` points to `filter`, and both outlive the call.
            Errno::result(unsafe {
                libc::syscall(libc::SYS_seccomp, libc::SECCOMP_SET_MODE_FILTER, flags, &program)
            })
        };
        let fd =
            install().or_else(|_| nix::sys::prctl::set_no_new_privs().and_then(|()| install()))?;
        // SAFETY: the descriptor is new, so nothing else owns it.
        Ok(Self(unsafe { OwnedFd::from_raw_fd(fd as i32) }))
    }

    /// The next call. `None` if its caller was interrupted meanwhile.
    pub fn receive(&self) -> Option<Call> {
        // SAFETY: the struct is plain integers, and the kernel wants it zeroed.
        let mut call: libc::seccomp_notif = unsafe { std::mem::zeroed() };
        // SAFETY: `call` is valid to write.
        unsafe { receive(self.0.as_raw_fd(), &mut call) }.ok()?;
        let [fd, request, argument, ..] = call.data.args;
        Some(Call {
            id: call.id,
            thread: call.pid as i32,
            fd: fd as i32,
            request: request as u32,
            argument,
        })
    }

    /// Ends the call with `result`, or with `None` lets the kernel carry it out.
    pub fn answer(&self, call: &Call, result: Option<Result<(), Errno>>) {
        let flags =
            if result.is_none() { libc::SECCOMP_USER_NOTIF_FLAG_CONTINUE as u32 } else { 0 };
        let error = result.and_then(Result::err).map_or(0, |error| -(error as i32));
        let mut response = libc::seccomp_notif_resp { id: call.id, val: 0, error, flags };
        // SAFETY: `response` is valid. The call fails only if the caller is gone.
        let _ = unsafe { respond(self.0.as_raw_fd(), &mut response) };
    }
}

impl AsFd for Trap {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}
