//! Reads the dynamic symbols of a loaded module, without the loader and its lock.
#![allow(unsafe_code)]

mod module;
mod relocations;
mod symbol;

pub use module::{Module, Segments};
pub use relocations::{Filling, Relocation};
pub use symbol::{STB_GLOBAL, STB_LOCAL, STT_FUNC, STT_GNU_IFUNC, Symbol, gnu_hash};

use libc::Elf64_Sym;
use std::ffi::CStr;
use std::iter::successors;
use symbol::SHN_UNDEF;

const DT_NEEDED: usize = 1;
const DT_HASH: usize = 4;
const DT_STRTAB: usize = 5;
const DT_SYMTAB: usize = 6;
const DT_SONAME: usize = 14;
const DT_GNU_HASH: usize = 0x6fff_fef5;
const DT_VERSYM: usize = 0x6fff_fff0;
const DT_VERDEF: usize = 0x6fff_fffc;
const DT_VERNEED: usize = 0x6fff_fffe;
/// Lower numbers mean that a symbol has no version.
const FIRST_VERSION: u16 = 2;
/// Marks a version other than the default one.
const HIDDEN_VERSION: u16 = 0x8000;

/// `Elf64_Verdef`. The first word at `names` is its name.
#[repr(C)]
#[derive(Clone, Copy)]
struct DefinedVersion {
    revision: u16,
    flags: u16,
    number: u16,
    count: u16,
    hash: u32,
    names: u32,
    next: u32,
}

/// `Elf64_Verneed`.
#[repr(C)]
#[derive(Clone, Copy)]
struct NeededFile {
    revision: u16,
    count: u16,
    file: u32,
    versions: u32,
    next: u32,
}

/// `Elf64_Vernaux`.
#[repr(C)]
#[derive(Clone, Copy)]
struct NeededVersion {
    hash: u32,
    flags: u16,
    number: u16,
    name: u32,
    next: u32,
}

/// The tables that the loader reads in a module. We may do so only while that is loaded.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Tables {
    /// What the loader has added to the addresses in the file.
    pub base: usize,
    pub dynamic: usize,
}

/// How a module names a symbol that it imports or defines.
pub struct Reference<'a> {
    pub version: Option<&'a CStr>,
}

impl Tables {
    /// Item `index` of an array in the module.
    fn read<T: Copy>(&self, array: usize, index: usize) -> T {
        // SAFETY: the addresses come from tables that the loader follows in the same way.
        unsafe { (array as *const T).add(index).read_unaligned() }
    }

    /// The items of a list in which each gives the distance to the next.
    fn list<T: Copy>(
        &self,
        first: Option<usize>,
        distance: fn(&T) -> u32,
    ) -> impl Iterator<Item = (usize, T)> {
        let at = |address| (address, self.read(address, 0));
        successors(first.map(at), move |(address, item)| {
            (distance(item) != 0).then(|| at(address + distance(item) as usize))
        })
    }

    fn values(&self, wanted: usize) -> impl Iterator<Item = usize> {
        let entries = (0..).map(|index| self.read::<[usize; 2]>(self.dynamic, index));
        let entries = entries.take_while(|[tag, _]| *tag != 0);
        entries.filter_map(move |[tag, value]| (tag == wanted).then_some(value))
    }

    fn table(&self, tag: usize) -> Option<usize> {
        let value = self.values(tag).next()?;
        // The loader turns these offsets into addresses, except those of the versions and
        // those that it cannot write to.
        let is_address =
            !matches!(tag, DT_VERDEF | DT_VERNEED) && value.wrapping_sub(self.base) as isize >= 0;
        Some(if is_address { value } else { self.base.wrapping_add(value) })
    }

    fn string(&self, offset: usize) -> Option<&CStr> {
        // SAFETY: the string table holds terminated strings.
        Some(unsafe { CStr::from_ptr((self.table(DT_STRTAB)? + offset) as *const _) })
    }

    pub fn soname(&self) -> Option<&CStr> {
        self.string(self.values(DT_SONAME).next()?)
    }

    /// The names of the libraries that it is linked against.
    pub fn needed(&self) -> impl Iterator<Item = &CStr> {
        self.values(DT_NEEDED).filter_map(|offset| self.string(offset))
    }

    fn symbol(&self, index: usize) -> Option<(&CStr, Symbol)> {
        let entry = self.table(DT_SYMTAB)? + index * size_of::<Elf64_Sym>();
        let fields: Elf64_Sym = self.read(entry, 0);
        Some((self.string(fields.st_name as usize)?, Symbol::new(self.base, entry, fields)))
    }

    fn version_number(&self, index: usize) -> u16 {
        self.table(DT_VERSYM).map_or(0, |numbers| self.read(numbers, index))
    }

    fn version(&self, index: usize) -> Option<&CStr> {
        let number = self.version_number(index) & !HIDDEN_VERSION;
        if number < FIRST_VERSION {
            return None;
        }
        let defined = self
            .list(self.table(DT_VERDEF), |version: &DefinedVersion| version.next)
            .filter(|(_, version)| version.number == number)
            .map(|(address, version)| self.read::<u32>(address + version.names as usize, 0));
        let needed = self
            .list(self.table(DT_VERNEED), |file: &NeededFile| file.next)
            .map(|(address, file)| address + file.versions as usize)
            .flat_map(|first| self.list(Some(first), |version: &NeededVersion| version.next))
            .filter(|(_, version)| version.number & !HIDDEN_VERSION == number)
            .map(|(_, version)| version.name);
        self.string(defined.chain(needed).next()? as usize)
    }

    fn word(&self, array: usize, index: usize) -> usize {
        self.read::<u32>(array, index) as usize
    }

    fn gnu_chain(&self, name: &CStr) -> Option<impl Iterator<Item = usize>> {
        let table = self.table(DT_GNU_HASH)?;
        let hash = gnu_hash(name);
        let [bucket_count, first_hashed, filter_words] = [0, 1, 2].map(|at| self.word(table, at));
        let buckets = table + 16 + 8 * filter_words;
        let first = self.word(buckets, (hash as usize).checked_rem(bucket_count)?);
        Some(successors((first != 0).then_some(first), move |index| {
            let is_last = self.word(buckets, bucket_count + index - first_hashed) & 1 != 0;
            (!is_last).then_some(index + 1)
        }))
    }

    fn sysv_chain(&self, name: &CStr) -> Option<impl Iterator<Item = usize>> {
        let table = self.table(DT_HASH)?;
        let hash = name.to_bytes().iter().fold(0_u32, |hash, byte| {
            let hash = (hash << 4).wrapping_add(u32::from(*byte));
            (hash ^ ((hash >> 24) & 0xf0)) & 0x0fff_ffff
        });
        let bucket_count = self.word(table, 0);
        let first = self.word(table, 2 + (hash as usize).checked_rem(bucket_count)?);
        let next = move |index: &usize| Some(self.word(table, 2 + bucket_count + index));
        Some(successors(Some(first), next).take_while(|index| *index != 0))
    }

    /// The symbols of that name in the hash table, each with its index.
    fn hashed(&self, name: &CStr) -> impl Iterator<Item = (usize, Symbol)> {
        let gnu = self.gnu_chain(name);
        let sysv = if gnu.is_none() { self.sysv_chain(name) } else { None };
        let indices = gnu.into_iter().flatten().chain(sysv.into_iter().flatten());
        indices.filter_map(move |index| {
            let (found, symbol) = self.symbol(index)?;
            (found == name).then_some((index, symbol))
        })
    }

    /// The symbol that a reference with this version would bind to.
    pub fn export(&self, name: &CStr, version: Option<&CStr>) -> Option<Symbol> {
        let (_, symbol) = self.hashed(name).find(|(index, symbol)| {
            let fits = match version.zip(self.version(*index)) {
                Some((wanted, offered)) => wanted == offered,
                None => self.version_number(*index) & HIDDEN_VERSION == 0,
            };
            fits && symbol.is_exported()
        })?;
        Some(symbol)
    }

    /// The address of that symbol, if it is a function.
    pub fn definition(&self, name: &CStr, version: Option<&CStr>) -> Option<usize> {
        self.export(name, version)?.function()
    }

    /// The symbols of that name that it defines, in any version.
    pub fn definitions(&self, name: &CStr) -> impl Iterator<Item = Symbol> {
        self.hashed(name).map(|(_, symbol)| symbol).filter(Symbol::is_defined)
    }

    /// False if it has no name with one of these values of [`gnu_hash`]. It reads no name.
    pub fn may_define_any(&self, hashes: &[u32]) -> bool {
        let Some(table) = self.table(DT_GNU_HASH) else { return true };
        let [bucket_count, first_hashed, filter_words, shift] =
            [0, 1, 2, 3].map(|at| self.word(table, at));
        if bucket_count == 0 {
            return false;
        }
        let buckets = table + 16 + 8 * filter_words;
        let hash_at = |index| self.word(buckets, bucket_count + index - first_hashed);
        hashes.iter().map(|hash| *hash as usize).any(|hash| {
            let filter: usize = self.read(table + 16, (hash / 64) & (filter_words - 1));
            if (filter >> (hash % 64)) & (filter >> ((hash >> shift) % 64)) & 1 == 0 {
                return false;
            }
            let mut index = self.word(buckets, hash % bucket_count);
            while index != 0 && hash_at(index) | 1 != hash | 1 {
                index = if hash_at(index) & 1 == 0 { index + 1 } else { 0 };
            }
            index != 0
        })
    }

    /// The symbols that it needs of other modules.
    pub fn imports(&self) -> impl Iterator<Item = (&CStr, usize)> {
        // A GNU hash table leaves them out, and they come before those that it has.
        let table = self.table(DT_GNU_HASH).or_else(|| self.table(DT_HASH));
        let count = table.map_or(0, |table| self.word(table, 1));
        let tables = self.table(DT_SYMTAB).zip(self.table(DT_STRTAB));
        (1..count).filter_map(move |index| {
            let (symbols, strings) = tables?;
            let symbol: Elf64_Sym = self.read(symbols, index);
            if symbol.st_shndx != SHN_UNDEF {
                return None;
            }
            // SAFETY: the string table holds terminated strings.
            Some((unsafe { CStr::from_ptr((strings + symbol.st_name as usize) as _) }, index))
        })
    }

    /// `None` if it neither imports nor defines the symbol.
    pub fn reference(&self, name: &CStr) -> Option<Reference<'_>> {
        let hashed = self.hashed(name).map(|(index, _)| index);
        let imported = self.imports().filter(|(found, _)| *found == name).map(|(_, index)| index);
        let index = hashed.chain(imported).next()?;
        Some(Reference { version: self.version(index) })
    }
}
