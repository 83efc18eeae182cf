//! The places in a module that the loader fills in by a symbol's name.

use super::{Segments, Symbol, Tables};
use std::ffi::CStr;

const DT_PLTRELSZ: usize = 2;
const DT_RELA: usize = 7;
const DT_RELASZ: usize = 8;
const DT_JMPREL: usize = 23;
const DT_RELACOUNT: usize = 0x6fff_fff9;

/// What the loader puts into a place.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Filling {
    /// The symbol's address, plus the addend.
    Address,
    /// The same for calls alone, perhaps only when the first is made.
    Call,
    /// The bytes at that address: the program has its own copy of a library's variable.
    Copy,
}

/// `Elf64_Rela`, on a little-endian machine.
#[repr(C)]
#[derive(Clone, Copy)]
struct Entry {
    offset: usize,
    kind: u32,
    symbol: u32,
    addend: usize,
}

impl Entry {
    #[cfg(target_arch = "x86_64")]
    fn filling(&self) -> Option<Filling> {
        match self.kind {
            // R_X86_64_64 and _GLOB_DAT, _COPY, and _JUMP_SLOT.
            1 | 6 => Some(Filling::Address),
            5 => Some(Filling::Copy),
            7 => Some(Filling::Call),
            _ => None,
        }
    }

    #[cfg(target_arch = "aarch64")]
    fn filling(&self) -> Option<Filling> {
        match self.kind {
            // R_AARCH64_ABS64 and _GLOB_DAT, _COPY, and _JUMP_SLOT.
            257 | 1025 => Some(Filling::Address),
            1024 => Some(Filling::Copy),
            1026 => Some(Filling::Call),
            _ => None,
        }
    }
}

pub struct Relocation<'a> {
    module: &'a Tables,
    entry: Entry,
    pub filling: Filling,
}

impl Tables {
    /// Those of its data. The many that name no symbol come first, and are not read.
    pub fn data_relocations(&self) -> impl Iterator<Item = Relocation<'_>> {
        self.relocations(DT_RELA, DT_RELASZ, self.values(DT_RELACOUNT).next().unwrap_or(0))
    }

    pub fn call_relocations(&self) -> impl Iterator<Item = Relocation<'_>> {
        self.relocations(DT_JMPREL, DT_PLTRELSZ, 0)
    }

    fn relocations(
        &self,
        table_tag: usize,
        size_tag: usize,
        first: usize,
    ) -> impl Iterator<Item = Relocation<'_>> {
        let (table, size) =
            self.table(table_tag).zip(self.values(size_tag).next()).unwrap_or_default();
        (first..size / size_of::<Entry>()).filter_map(move |index| {
            let entry: Entry = self.read(table, index);
            Some(Relocation { module: self, entry, filling: entry.filling()? })
        })
    }
}

impl Relocation<'_> {
    fn place(&self) -> usize {
        self.module.base.wrapping_add(self.entry.offset)
    }

    pub fn symbol(&self) -> Option<(&CStr, Symbol)> {
        self.module.symbol(self.entry.symbol as usize)
    }

    pub fn version(&self) -> Option<&CStr> {
        self.module.version(self.entry.symbol as usize)
    }

    /// The address that the symbol was given, if the place holds one.
    pub fn target(&self) -> usize {
        self.module.read::<usize>(self.place(), 0).wrapping_sub(self.entry.addend)
    }

    /// Gives the symbol another address.
    pub fn bind(&self, target: usize) {
        self.write(&target.wrapping_add(self.entry.addend).to_ne_bytes());
    }

    /// Copies `variable` into the place, unless that has been given a value.
    pub fn copy(&self, variable: Symbol) {
        let Some((_, copy)) = self.symbol() else { return };
        let size = copy.size.min(variable.size);
        // SAFETY: both variables have at least that many bytes.
        let bytes = |address| unsafe { std::slice::from_raw_parts(address as *const u8, size) };
        if bytes(self.place()).iter().all(|byte| *byte == 0) {
            self.write(bytes(variable.address));
        }
    }

    fn write(&self, bytes: &[u8]) {
        if let Some(segments) = Segments::of(self.module) {
            // SAFETY: the loader has written as many bytes there, for the same symbol.
            unsafe { segments.write(self.place(), bytes) };
        }
    }
}
