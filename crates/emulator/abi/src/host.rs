//! The process into which a library of the emulator has been loaded.
#![allow(unsafe_code)]

use std::ffi::{CStr, OsStr};
use std::io::Write;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

/// The file of the program or the library that holds `address`.
pub fn file_at(address: usize) -> Option<PathBuf> {
    // SAFETY: the struct holds only pointers, which may be null.
    let mut info: libc::Dl_info = unsafe { std::mem::zeroed() };
    // SAFETY: `info` is valid to write, and the address is only compared.
    if unsafe { libc::dladdr(address as *const _, &mut info) } == 0 {
        return None;
    }
    // SAFETY: the name is terminated, and its module is in use by the caller.
    let name = unsafe { CStr::from_ptr(info.dli_fname) };
    Some(OsStr::from_bytes(name.to_bytes()).into())
}

/// The folder of the library that this crate is linked into.
pub fn own_folder() -> Option<PathBuf> {
    Some(file_at(own_folder as *const () as usize)?.parent()?.into())
}

/// Writes one line to standard error, in one piece.
pub fn tell(message: std::fmt::Arguments<'_>) {
    let _ = std::io::stderr().write_all(format!("gpuprio emulate: {message}\n").as_bytes());
}
