//! Keeps an interpreter's arguments and its folder as they were at its start, for the daemon
//! to find. It neither allocates nor takes a lock, and does nothing in any other program.
#![allow(unsafe_code)]

use gpuprio_core::is_interpreter;
use gpuprio_shared::origin::{MARK, SIZE, TEXTS};
use std::ffi::{CStr, c_char, c_int};
use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::{Relaxed, Release};

/// A longer folder is left out.
const LONGEST_FOLDER: usize = 1024;

/// The mark puts it into the library's own file, where the daemon looks.
#[used]
static COPY: [AtomicU8; SIZE] = {
    let mut bytes = [const { AtomicU8::new(0) }; SIZE];
    let mut at = 0;
    while at < MARK.len() {
        bytes[at] = AtomicU8::new(MARK[at]);
        at += 1;
    }
    bytes
};

#[used]
#[unsafe(link_section = ".init_array")]
static CONSTRUCTOR: extern "C" fn(c_int, *const *const c_char) = keep;

extern "C" fn keep(count: c_int, vector: *const *const c_char) {
    // SAFETY: glibc passes a constructor the arguments of `main`. The program may have
    // cleared some since, if it has loaded the library late.
    let pointers = (0..count as isize).map(|index| unsafe { *vector.offset(index) });
    // SAFETY: each is terminated.
    let text = |pointer| unsafe { CStr::from_ptr(pointer) }.to_bytes();
    let mut args = pointers.take_while(|pointer| !pointer.is_null()).map(text);
    let name = args.next().and_then(|path| path.rsplit(|byte| *byte == b'/').next());
    if name.is_some_and(is_interpreter) {
        let mut buffer = [0; LONGEST_FOLDER];
        store(
            [crate::sys::current_folder(&mut buffer)].into_iter().chain(args.map(|arg| arg as _)),
        );
    }
}

fn store<'a>(texts: impl Iterator<Item = &'a [u8]>) {
    let mut end = TEXTS;
    for text in texts {
        let Some(room) = COPY.get(end..=end + text.len()) else { break };
        for (place, byte) in room.iter().zip(text) {
            place.store(*byte, Relaxed);
        }
        end += room.len();
    }
    for (place, byte) in COPY[MARK.len()..].iter().zip(((end - TEXTS) as u16).to_le_bytes()) {
        place.store(byte, Release);
    }
}
