//! An entry in a module's table of dynamic symbols.

use libc::Elf64_Sym;
use std::ffi::CStr;

pub const SHN_UNDEF: u16 = 0;
pub const STB_LOCAL: u8 = 0;
pub const STB_GLOBAL: u8 = 1;
const STB_WEAK: u8 = 2;
const STT_OBJECT: u8 = 1;
pub const STT_FUNC: u8 = 2;
const STT_COMMON: u8 = 5;
const STT_TLS: u8 = 6;
pub const STT_GNU_IFUNC: u8 = 10;

#[derive(Clone, Copy)]
pub struct Symbol {
    /// Where its `Elf64_Sym` lies.
    pub entry: usize,
    pub address: usize,
    pub size: usize,
    binding: u8,
    kind: u8,
    section: u16,
}

impl Symbol {
    pub(super) fn new(base: usize, entry: usize, fields: Elf64_Sym) -> Self {
        Self {
            entry,
            address: base.wrapping_add(fields.st_value as usize),
            size: fields.st_size as usize,
            binding: fields.st_info >> 4,
            kind: fields.st_info & 0xf,
            section: fields.st_shndx,
        }
    }

    pub fn is_defined(&self) -> bool {
        self.section != SHN_UNDEF
    }

    pub fn is_exported(&self) -> bool {
        self.is_defined() && self.binding != STB_LOCAL
    }

    /// Whether it is a reference that may find nothing.
    pub fn is_optional(&self) -> bool {
        !self.is_defined() && self.binding == STB_WEAK
    }

    /// Whether it is a variable that all threads share.
    pub fn is_variable(&self) -> bool {
        matches!(self.kind, STT_OBJECT | STT_COMMON)
    }

    /// The address to call, unless it is data.
    pub fn function(&self) -> Option<usize> {
        if self.is_variable() || self.kind == STT_TLS {
            return None;
        }
        if self.kind != STT_GNU_IFUNC {
            return Some(self.address);
        }
        type Resolver = extern "C" fn(u64) -> usize;
        // SAFETY: such a symbol is a function that picks the definition for this CPU.
        Some(unsafe {
            std::mem::transmute::<usize, Resolver>(self.address)(libc::getauxval(libc::AT_HWCAP))
        })
    }
}

pub const fn gnu_hash(name: &CStr) -> u32 {
    let (mut hash, mut bytes) = (5381_u32, name.to_bytes());
    while let [byte, rest @ ..] = bytes {
        hash = hash.wrapping_mul(33).wrapping_add(*byte as u32);
        bytes = rest;
    }
    hash
}
