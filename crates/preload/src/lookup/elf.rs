//! Reads the dynamic symbols of a loaded module, without the loader and its lock.
#![allow(unsafe_code)]

use libc::{Elf64_Ehdr, Elf64_Phdr, Elf64_Sym, PT_DYNAMIC, PT_LOAD};
use std::ffi::CStr;
use std::iter::successors;

const DT_NEEDED: usize = 1;
const DT_HASH: usize = 4;
const DT_STRTAB: usize = 5;
const DT_SYMTAB: usize = 6;
const DT_SONAME: usize = 14;
const DT_GNU_HASH: usize = 0x6fff_fef5;
const DT_VERSYM: usize = 0x6fff_fff0;
const DT_VERDEF: usize = 0x6fff_fffc;
const DT_VERNEED: usize = 0x6fff_fffe;
const SHN_UNDEF: u16 = 0;
const STB_LOCAL: u8 = 0;
const STT_GNU_IFUNC: u8 = 10;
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

/// The program or a library. Its tables may be read only while it is loaded.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Module {
    /// What the loader has added to the addresses in the file.
    pub base: usize,
    pub dynamic: usize,
    pub start: usize,
    pub end: usize,
}

/// How a module names a symbol that it imports or defines.
pub struct Reference<'a> {
    pub version: Option<&'a CStr>,
}

impl Module {
    pub fn from_segments(base: usize, segments: &[Elf64_Phdr]) -> Option<Self> {
        let of_type = |wanted| segments.iter().filter(move |segment| segment.p_type == wanted);
        let start_of = |segment: &Elf64_Phdr| base.wrapping_add(segment.p_vaddr as usize);
        let end_of = |segment: &Elf64_Phdr| start_of(segment) + segment.p_memsz as usize;
        Some(Self {
            base,
            dynamic: of_type(PT_DYNAMIC).map(start_of).next()?,
            start: of_type(PT_LOAD).map(start_of).min()?,
            end: of_type(PT_LOAD).map(end_of).max()?,
        })
    }

    /// # Safety
    /// `address` is where the first segment of a loaded module is mapped.
    pub unsafe fn from_file_header(base: usize, address: usize) -> Option<Self> {
        // SAFETY: a mapping is at least a page long.
        let header = unsafe { &*(address as *const Elf64_Ehdr) };
        if !header.e_ident.starts_with(b"\x7fELF") {
            return None;
        }
        let first = (address + header.e_phoff as usize) as *const Elf64_Phdr;
        // SAFETY: linkers map the list of segments together with the header.
        let segments = unsafe { std::slice::from_raw_parts(first, header.e_phnum.into()) };
        Self::from_segments(base, segments)
    }

    pub fn contains(&self, address: usize) -> bool {
        (self.start..self.end).contains(&address)
    }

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
        // The loader turns only some of these offsets into addresses.
        let value = self.values(tag).next()?;
        Some(if self.contains(value) { value } else { self.base.wrapping_add(value) })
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

    fn symbol(&self, index: usize) -> Option<(&CStr, Elf64_Sym)> {
        let symbol: Elf64_Sym = self.read(self.table(DT_SYMTAB)?, index);
        Some((self.string(symbol.st_name as usize)?, symbol))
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
        let hash = name
            .to_bytes()
            .iter()
            .fold(5381_u32, |hash, byte| hash.wrapping_mul(33).wrapping_add(u32::from(*byte)));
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
    fn hashed(&self, name: &CStr) -> impl Iterator<Item = (usize, Elf64_Sym)> {
        let gnu = self.gnu_chain(name);
        let sysv = if gnu.is_none() { self.sysv_chain(name) } else { None };
        let indices = gnu.into_iter().flatten().chain(sysv.into_iter().flatten());
        indices.filter_map(move |index| {
            let (found, symbol) = self.symbol(index)?;
            (found == name).then_some((index, symbol))
        })
    }

    /// The definition that a reference with this version would bind to.
    pub fn definition(&self, name: &CStr, version: Option<&CStr>) -> Option<usize> {
        let (_, symbol) = self.hashed(name).find(|(index, symbol)| {
            let fits = match version.zip(self.version(*index)) {
                Some((wanted, offered)) => wanted == offered,
                None => self.version_number(*index) & HIDDEN_VERSION == 0,
            };
            fits && symbol.st_shndx != SHN_UNDEF && symbol.st_info >> 4 != STB_LOCAL
        })?;
        let address = self.base.wrapping_add(symbol.st_value as usize);
        if symbol.st_info & 0xf != STT_GNU_IFUNC {
            return Some(address);
        }
        type Resolver = extern "C" fn(u64) -> usize;
        // SAFETY: such a symbol is a function that picks the definition for this CPU.
        Some(unsafe {
            std::mem::transmute::<usize, Resolver>(address)(libc::getauxval(libc::AT_HWCAP))
        })
    }

    /// The symbols that it needs of other modules.
    pub fn imports(&self) -> impl Iterator<Item = (&CStr, usize)> {
        // A GNU hash table leaves them out, and they come before those that it has.
        let table = self.table(DT_GNU_HASH).or_else(|| self.table(DT_HASH));
        let count = table.map_or(0, |table| self.word(table, 1));
        (1..count).filter_map(|index| {
            let (name, symbol) = self.symbol(index)?;
            (symbol.st_shndx == SHN_UNDEF).then_some((name, index))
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
