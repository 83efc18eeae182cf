//! Questions to the dynamic loader. Each waits while another thread loads a library.
//! None leaves an error for `dlerror`, or takes a lock that a fork would leave held.
#![allow(unsafe_code)]

use super::elf::{Module, Segments, Symbol, Tables};
use super::startup;
use libc::{Dl_info, RTLD_LAZY, RTLD_NEXT, RTLD_NOLOAD, c_char, c_int, c_void};
use std::ffi::{CStr, CString};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::ptr::{NonNull, null_mut};
use std::sync::atomic::Ordering::{Acquire, Relaxed};
use std::sync::atomic::{AtomicPtr, AtomicUsize};

/// The oldest version of `dlsym`, which every glibc has.
const DLSYM_VERSION: &CStr =
    if cfg!(target_arch = "x86_64") { c"GLIBC_2.2.5" } else { c"GLIBC_2.17" };
const RTLD_DL_LINKMAP: c_int = 2;
pub const DRIVER_NAME: &CStr = c"libcuda.so.1";

pub type Dlsym = unsafe extern "C" fn(*mut c_void, *const c_char) -> *mut c_void;
pub type Dladdr1 = unsafe extern "C" fn(usize, *mut Dl_info, *mut *mut c_void, c_int) -> c_int;

/// The public part of glibc's `struct link_map`.
#[repr(C)]
struct LinkMap {
    base: usize,
    name: AtomicPtr<c_char>,
    dynamic: usize,
    next: AtomicPtr<LinkMap>,
}

fn cached(cache: &AtomicUsize, find: impl FnOnce() -> usize) -> Option<Dlsym> {
    if cache.load(Relaxed) == 0 {
        cache.store(find(), Relaxed);
    }
    // SAFETY: the callers find a `dlsym`, or null.
    unsafe { std::mem::transmute::<usize, Option<Dlsym>>(cache.load(Relaxed)) }
}

fn glibc_dlsym() -> Option<Dlsym> {
    static CACHE: AtomicUsize = AtomicUsize::new(0);
    // SAFETY: both strings are terminated.
    cached(&CACHE, || unsafe {
        libc::dlvsym(RTLD_NEXT, c"dlsym".as_ptr(), DLSYM_VERSION.as_ptr()) as usize
    })
}

/// The `dlsym` that the program would have called: glibc's, or another interposer's.
pub fn next_dlsym() -> Option<Dlsym> {
    static CACHE: AtomicUsize = AtomicUsize::new(0);
    cached(&CACHE, || next(c"dlsym").unwrap_or(0))
}

/// The `dlclose` that the program would have called.
///
/// # Safety
/// As for `dlclose`.
pub unsafe fn close(handle: *mut c_void) -> c_int {
    static CACHE: AtomicUsize = AtomicUsize::new(0);
    type Dlclose = unsafe extern "C" fn(*mut c_void) -> c_int;
    let Some(function) = next_once(&CACHE, c"dlclose") else { return -1 };
    // SAFETY: the function is a `dlclose`, and the caller answers for the handle.
    unsafe { std::mem::transmute::<usize, Dlclose>(function)(handle) }
}

/// Like [`next`], for a function that is never unloaded. It leaves `dlerror` as it is.
pub fn next_once(cache: &AtomicUsize, name: &CStr) -> Option<usize> {
    if cache.load(Relaxed) == 0 {
        cache.store(startup::next(name, None).or_else(|| next(name))?, Relaxed);
    }
    Some(cache.load(Relaxed))
}

/// The `dladdr1` that the program would have called.
pub fn next_dladdr1() -> Option<Dladdr1> {
    static CACHE: AtomicUsize = AtomicUsize::new(0);
    // SAFETY: the function is a `dladdr1`.
    Some(unsafe { std::mem::transmute::<usize, Dladdr1>(next_once(&CACHE, c"dladdr1")?) })
}

/// What the loader knows of the object around `address`.
fn describe(address: usize) -> Option<(Dl_info, Object)> {
    let mut info = std::mem::MaybeUninit::uninit();
    let mut map = null_mut();
    // SAFETY: both are valid to write, and the address is only compared.
    let found = unsafe { next_dladdr1()?(address, info.as_mut_ptr(), &mut map, RTLD_DL_LINKMAP) };
    // SAFETY: a call that succeeds fills `info`.
    (found != 0 && !map.is_null()).then(|| (unsafe { info.assume_init() }, Object(map.cast())))
}

/// The module around `address`, which the caller knows to stay loaded.
pub fn module_at(address: usize) -> Option<Module> {
    startup::module_at(address).or_else(|| {
        let (info, object) = describe(address)?;
        // SAFETY: the loader has mapped the start of the file there.
        unsafe { Segments::from_file_header(object.map().base, info.dli_fbase as usize) }?.module()
    })
}

/// Whether what a look-up of `name` has found is a variable.
pub fn is_variable(address: usize, name: &CStr) -> bool {
    let is_it = |symbol: Symbol| symbol.address == address && symbol.is_variable();
    module_at(address).is_some_and(|module| module.definitions(name).any(is_it))
}

/// A number that changes when the module around `address` is unloaded or gives way
/// to another. It is zero if there is none.
pub fn identity_at(address: usize) -> usize {
    let Some((info, object)) = describe(address) else { return 0 };
    let mut hasher = DefaultHasher::new();
    (info.dli_fbase, object.0).hash(&mut hasher);
    // SAFETY: the name is terminated. If another thread unloads the module just
    // now, the bytes are stale, and the number differs as it should.
    unsafe { CStr::from_ptr(info.dli_fname) }.hash(&mut hasher);
    hasher.finish() as usize | 1
}

fn or_clear_error(address: *mut c_void) -> Option<NonNull<c_void>> {
    if address.is_null() {
        // SAFETY: the call has no preconditions.
        unsafe { libc::dlerror() };
    }
    NonNull::new(address)
}

fn find(handle: *mut c_void, name: &CStr, version: Option<&CStr>) -> Option<usize> {
    // SAFETY: the handle is open or special, and the strings are terminated.
    let address = unsafe {
        match version {
            Some(version) => libc::dlvsym(handle, name.as_ptr(), version.as_ptr()),
            None => glibc_dlsym()?(handle, name.as_ptr()),
        }
    };
    or_clear_error(address).map(|address| address.as_ptr() as usize)
}

/// The first definition in the global scope, which may be ours. That is the program's
/// handle: with `RTLD_DEFAULT`, the way that we are linked would put us first.
pub fn first(name: &CStr) -> Option<usize> {
    find(Object::program()?.0 as *mut c_void, name, None)
}

/// The first definition in the global scope after ours.
pub fn next(name: &CStr) -> Option<usize> {
    find(RTLD_NEXT, name, None)
}

pub fn next_versioned(name: &CStr, version: &CStr) -> Option<usize> {
    find(RTLD_NEXT, name, Some(version))
}

/// The program or a library. It is used only while code of it is on the stack,
/// inside a `dlopen`, or if it was loaded at the start.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Object(*const LinkMap);

impl Object {
    pub fn containing(address: usize) -> Option<Self> {
        describe(address).map(|(_, object)| object)
    }

    pub fn own() -> Option<Self> {
        Self::containing(next as *const () as usize)
    }

    fn map(&self) -> &LinkMap {
        // SAFETY: the loader keeps the map while the object is loaded.
        unsafe { &*self.0 }
    }

    /// Empty for the program.
    pub fn name(&self) -> &CStr {
        // SAFETY: the name lives as long as the map.
        unsafe { CStr::from_ptr(self.map().name.load(Relaxed)) }
    }

    /// An address inside it.
    pub fn address(&self) -> usize {
        self.map().dynamic
    }

    pub fn tables(&self) -> Tables {
        Tables { base: self.map().base, dynamic: self.map().dynamic }
    }

    /// All that are loaded, in that order. Only for a caller that the loader has called
    /// inside `dlopen`, where no other thread can change them.
    pub fn all() -> impl Iterator<Item = Self> {
        /// The start of `struct r_debug`.
        #[repr(C)]
        struct Rendezvous {
            version: c_int,
            first: *const LinkMap,
        }
        unsafe extern "C" {
            static _r_debug: Rendezvous;
        }
        // SAFETY: the loader sets the field before any other code runs, and for good.
        let first = unsafe { _r_debug.first };
        std::iter::successors((!first.is_null()).then_some(Self(first)), Self::successor)
    }

    fn successor(&self) -> Option<Self> {
        let next = self.map().next.load(Acquire);
        (!next.is_null()).then_some(Self(next))
    }

    /// Opens the object after this one, which the caller keeps loaded.
    fn open_successor(self) -> Option<Library> {
        loop {
            let next = self.successor()?;
            // The loader unlinks an object before it frees it. So what was read of
            // one is good if it is still linked afterwards.
            let is_linked = || self.successor() == Some(next);
            let name = next.map().name.load(Acquire);
            if !is_linked() {
                continue;
            }
            // SAFETY: the name was the object's just now, and is used only if it still is.
            let name = CString::from(unsafe { CStr::from_ptr(name) });
            if !is_linked() {
                continue;
            }
            let library = Library::open(&name).filter(|library| library.object() == next);
            if library.is_some() || is_linked() {
                return library;
            }
        }
    }

    pub fn program() -> Option<Self> {
        // SAFETY: the call takes no pointer.
        Self::containing(unsafe { libc::getauxval(libc::AT_PHDR) } as usize)
    }

    /// The objects that were loaded before this library, from the program on.
    pub fn before_us() -> impl Iterator<Item = Self> {
        let own = Self::own();
        std::iter::successors(Self::program(), Self::successor)
            .take_while(move |object| Some(*object) != own)
    }

    /// Leaves the error of a failed look-up by this object, which comes before us.
    /// glibc names the object that asked, so we borrow its name for a moment.
    pub fn fail_to_find(self, name: &CStr) {
        static OWN_NAME: AtomicPtr<c_char> = AtomicPtr::new(null_mut());
        let (Some(own), Some(dlsym)) = (Self::own(), glibc_dlsym()) else { return };
        let own_name = &own.map().name;
        let _ = OWN_NAME.compare_exchange(null_mut(), own_name.load(Relaxed), Relaxed, Relaxed);
        own_name.store(self.map().name.load(Relaxed), Relaxed);
        // SAFETY: the name is terminated. Both objects stay loaded for good.
        unsafe { dlsym(RTLD_NEXT, name.as_ptr()) };
        own_name.store(OWN_NAME.load(Relaxed), Relaxed);
    }
}

/// A library that was loaded already.
pub struct Library(NonNull<c_void>);

impl Library {
    fn open(name: &CStr) -> Option<Self> {
        // SAFETY: the name is terminated, and nothing is loaded or initialised.
        let open = || unsafe { libc::dlopen(name.as_ptr(), RTLD_LAZY | RTLD_NOLOAD) };
        (!name.is_empty()).then(|| or_clear_error(open()))?.map(Self)
    }

    pub fn driver() -> Option<Self> {
        Self::open(DRIVER_NAME)
    }

    /// `None` for the program itself.
    pub fn of(object: Object) -> Option<Self> {
        Self::open(object.name())
    }

    pub fn containing(address: usize) -> Option<Self> {
        Self::of(Object::containing(address)?)
    }

    /// In glibc, a handle is the address of the link map.
    fn object(&self) -> Object {
        Object(self.0.as_ptr().cast())
    }

    /// Those that were loaded after the start, in that order.
    pub fn late() -> Vec<Self> {
        let last_at_start = startup::modules().last().and_then(|last| describe(last.start));
        let mut previous = last_at_start.map(|(_, object)| object);
        let mut libraries = Vec::new();
        while let Some(library) = previous.and_then(Object::open_successor) {
            previous = Some(library.object());
            libraries.push(library);
        }
        libraries
    }

    pub fn module(&self) -> Option<Module> {
        module_at(self.object().map().dynamic)
    }

    pub fn path(&self) -> CString {
        self.object().name().into()
    }

    /// A definition in the library or its dependencies, other than ours.
    pub fn symbol(&self, name: &CStr) -> Option<usize> {
        find(self.0.as_ptr(), name, None).filter(|found| !startup::is_ours(*found))
    }

    pub fn versioned_symbol(&self, name: &CStr, version: &CStr) -> Option<usize> {
        find(self.0.as_ptr(), name, Some(version))
    }

    /// The handle, which is valid for as long as somebody else keeps the library.
    pub fn into_borrowed_handle(self) -> *mut c_void {
        self.0.as_ptr()
    }

    pub fn keep_loaded(self) {
        std::mem::forget(self);
    }
}

impl Drop for Library {
    fn drop(&mut self) {
        // SAFETY: this gives back the reference from `open`.
        unsafe { close(self.0.as_ptr()) };
    }
}

/// Whether the library or one of its dependencies defines `name`.
///
/// # Safety
/// The handle is open.
pub unsafe fn offers(handle: *mut c_void, name: &CStr) -> bool {
    find(handle, name, None).is_some()
}
