//! Changes our own table of symbols, so that a plugin which needs a function that nobody
//! has is refused, as it would be without us.
//!
//! An export is withdrawn only while no loaded module defines its name, so no call can
//! pass us by. It is back when the plugin is bound, and before each `dlopen`.
#![allow(unsafe_code)]

use super::elf::{Module, STB_GLOBAL, STB_LOCAL, STT_FUNC, STT_GNU_IFUNC, Segments, Symbol};
use super::{loaded, startup};
use crate::hooks::{self, COUNT, HOOKS};
use crate::sys;
use libc::{Elf64_Sym, PF_R};
use std::ffi::CStr;
use std::mem::offset_of;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicUsize};

/// For each row whose export has ever been withdrawn, the entry of its symbol.
static WITHDRAWN: [AtomicUsize; COUNT] = [const { AtomicUsize::new(0) }; COUNT];

/// One of our symbols, in a page that stays writable: threads change them without a lock.
struct Entry(usize);

impl Entry {
    /// `None` if the linker has put the table beside code, or the kernel refuses.
    fn writable(own: &Module, symbol: Symbol) -> Option<Self> {
        let bytes = symbol.entry..symbol.entry + size_of::<Elf64_Sym>();
        // SAFETY: our first segment starts with the header.
        let segments = unsafe { Segments::from_file_header(own.base, own.start) }?;
        // SAFETY: the segment is not executable, and segments share no page.
        if segments.access_at(symbol.entry) == PF_R && unsafe { sys::make_writable(bytes) } {
            return Some(Self(symbol.entry));
        }
        None
    }

    fn set_info(&self, binding: u8, kind: u8) {
        // SAFETY: the entry is writable for good, and we write it only in this way.
        let info = unsafe { AtomicU8::from_ptr((self.0 + offset_of!(Elf64_Sym, st_info)) as _) };
        info.store(binding << 4 | kind, SeqCst);
    }

    fn set_value(&self, value: usize) {
        let field = self.0 + offset_of!(Elf64_Sym, st_value);
        // SAFETY: as for the other field. The table is aligned.
        unsafe { AtomicUsize::from_ptr(field as _) }.store(value, SeqCst);
    }
}

/// Has the loader call `resolver` for the address of our export `name`. It acts only once.
pub fn resolve_by(name: &CStr, resolver: extern "C" fn() -> usize) {
    static HAS_RUN: AtomicBool = AtomicBool::new(false);
    if !HAS_RUN.swap(true, SeqCst)
        && let Some(own) = startup::own()
        && let Some(symbol) = own.export(name, None)
        && let Some(entry) = Entry::writable(&own, symbol)
    {
        entry.set_info(STB_GLOBAL, STT_GNU_IFUNC);
        entry.set_value((resolver as usize).wrapping_sub(own.base));
    }
}

/// Withdraws the exports that the modules which are being loaded ask for in vain.
/// The loader has mapped all of them before it binds the first.
pub fn withdraw_missing() {
    static LOADS_SEEN: AtomicUsize = AtomicUsize::new(0);
    let Some(own) = startup::own() else { return };
    let loads = loaded::ever();
    let new = loads.wrapping_sub(LOADS_SEEN.swap(loads, SeqCst));
    if new == 0 {
        return;
    }
    restore();
    // Some of the loads may have failed. To look at an older module again does no harm.
    let first_new = loaded::modules().count().saturating_sub(new).max(startup::modules().count());
    for module in loaded::modules().skip(first_new) {
        for row in module.imports().filter_map(|(name, _)| hooks::row_of(name)) {
            withdraw_if_missing(&own, row);
        }
    }
}

fn withdraw_if_missing(own: &Module, row: usize) {
    let name = HOOKS[row].symbol;
    if !loaded::modules()
        .any(|module| module != own.tables && module.definitions(name).next().is_some())
        && let Some(symbol) = own.export(name, None)
        && let Some(entry) = Entry::writable(own, symbol)
    {
        entry.set_info(STB_LOCAL, STT_FUNC);
        WITHDRAWN[row].store(entry.0, SeqCst);
    }
}

/// Offers every export again.
pub fn restore() {
    for withdrawn in &WITHDRAWN {
        let entry = withdrawn.load(SeqCst);
        if entry != 0 {
            Entry(entry).set_info(STB_GLOBAL, STT_FUNC);
        }
    }
}
