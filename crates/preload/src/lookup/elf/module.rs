//! Where a module lies in memory.

use super::Tables;
use crate::sys;
use libc::{Elf64_Ehdr, Elf64_Phdr, PF_W, PT_DYNAMIC, PT_GNU_RELRO, PT_LOAD};
use libc::{c_int, c_void, dl_phdr_info};
use std::ops::{Deref, Range};

/// The program or a library.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Module {
    pub tables: Tables,
    pub start: usize,
    pub end: usize,
}

impl Deref for Module {
    type Target = Tables;

    fn deref(&self) -> &Tables {
        &self.tables
    }
}

impl Module {
    pub fn contains(&self, address: usize) -> bool {
        (self.start..self.end).contains(&address)
    }
}

/// A module's segments. They may be read only while it is loaded.
#[derive(Clone, Copy)]
pub struct Segments {
    base: usize,
    list: &'static [Elf64_Phdr],
}

impl Segments {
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
        let list = unsafe { std::slice::from_raw_parts(first, header.e_phnum.into()) };
        Some(Self { base, list })
    }

    /// Those of the first module that is wanted. `is_wanted` is also told how many modules
    /// were ever loaded. It must be quick, since a fork meanwhile leaves a lock held.
    pub fn find(mut is_wanted: impl FnMut(Self, usize) -> bool) -> Option<Self> {
        type Visit<'a> = &'a mut dyn FnMut(Segments, usize) -> bool;

        unsafe extern "C" fn each(info: *mut dl_phdr_info, _: usize, visit: *mut c_void) -> c_int {
            // SAFETY: `info` is the loader's, and `visit` is the one that is passed below.
            let (info, visit) = unsafe { (&*info, &mut *visit.cast::<Visit<'_>>()) };
            // SAFETY: the loader gives the module's segments and their number.
            let list =
                unsafe { std::slice::from_raw_parts(info.dlpi_phdr, info.dlpi_phnum.into()) };
            visit(Segments { base: info.dlpi_addr as usize, list }, info.dlpi_adds as usize).into()
        }

        let mut found = None;
        let mut visit: Visit<'_> = &mut |segments, loads| {
            if is_wanted(segments, loads) {
                found = Some(segments);
            }
            found.is_some()
        };
        // SAFETY: `visit` outlives the call.
        unsafe { libc::dl_iterate_phdr(Some(each), (&raw mut visit).cast()) };
        found
    }

    pub fn of(tables: &Tables) -> Option<Self> {
        Self::find(|segments, _| segments.extents(PT_DYNAMIC).any(|it| it.start == tables.dynamic))
    }

    fn extent(&self, segment: &Elf64_Phdr) -> Range<usize> {
        let start = self.base.wrapping_add(segment.p_vaddr as usize);
        start..start.wrapping_add(segment.p_memsz as usize)
    }

    fn extents(&self, wanted: u32) -> impl Iterator<Item = Range<usize>> {
        self.list.iter().filter(move |it| it.p_type == wanted).map(|it| self.extent(it))
    }

    pub fn module(&self) -> Option<Module> {
        Some(Module {
            tables: Tables { base: self.base, dynamic: self.extents(PT_DYNAMIC).next()?.start },
            start: self.extents(PT_LOAD).map(|extent| extent.start).min()?,
            end: self.extents(PT_LOAD).map(|extent| extent.end).max()?,
        })
    }

    /// The `PF_` flags of the segment around `address`.
    pub fn access_at(&self, address: usize) -> u32 {
        let has_it = |it: &&Elf64_Phdr| it.p_type == PT_LOAD && self.extent(it).contains(&address);
        self.list.iter().find(has_it).map_or(0, |segment| segment.p_flags)
    }

    /// Writes to the module's data, even where the loader has protected it since. A place
    /// in code is left alone: a process may be forbidden to make it executable again.
    ///
    /// # Safety
    /// The bytes are a valid value for that place.
    pub unsafe fn write(&self, address: usize, bytes: &[u8]) {
        // Loaders differ in what they protect if there are several such segments.
        if self.access_at(address) & PF_W == 0 || self.extents(PT_GNU_RELRO).count() > 1 {
            return;
        }
        // The loader rounds both ends down.
        let protected = self.extents(PT_GNU_RELRO).next().unwrap_or_default();
        let start = address.max(sys::page_start(protected.start));
        let end = (address + bytes.len()).min(sys::page_start(protected.end));
        let is_protected = start < end;
        // SAFETY: the pages hold data, and end as the loader left them.
        unsafe {
            if is_protected && !sys::make_writable(start..end) {
                return;
            }
            std::ptr::copy(bytes.as_ptr(), address as *mut u8, bytes.len());
            if is_protected {
                sys::make_read_only(start..end);
            }
        }
    }
}
