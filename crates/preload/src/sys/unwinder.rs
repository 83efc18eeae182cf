//! The system's unwinder, loaded when it is first needed. Linking it would cost
//! every program on the machine a library at its start, and loading it when CUDA
//! starts would wait for other threads' constructors. A copy of our own would
//! not do: a host that cancels a thread inside a hook unwinds with the system's.

use std::ffi::{CStr, c_void};
use std::sync::atomic::AtomicPtr;
use std::sync::atomic::Ordering::Relaxed;

fn library() -> *mut c_void {
    static HANDLE: AtomicPtr<c_void> = AtomicPtr::new(std::ptr::null_mut());
    if HANDLE.load(Relaxed).is_null() {
        // SAFETY: the name is terminated, and glibc loads this library in the same way.
        HANDLE.store(unsafe { libc::dlopen(c"libgcc_s.so.1".as_ptr(), libc::RTLD_NOW) }, Relaxed);
    }
    HANDLE.load(Relaxed)
}

fn forward(name: &CStr, [a, b, c]: [usize; 3]) -> usize {
    type Function = extern "C-unwind" fn(usize, usize, usize) -> usize;
    // SAFETY: each of these functions takes at most three integer words.
    let function = (!library().is_null()).then(|| unsafe {
        std::mem::transmute::<*mut c_void, Option<Function>>(libc::dlsym(library(), name.as_ptr()))
    });
    function.flatten().unwrap_or_else(|| std::process::abort())(a, b, c)
}

/// Defines each function for this library alone.
macro_rules! forward {
    ($($name:ident)*) => {$(
        #[allow(non_snake_case)]
        extern "C-unwind" fn $name(a: usize, b: usize, c: usize) -> usize {
            const NAME: &[u8] = concat!(stringify!($name), "\0").as_bytes();
            forward(CStr::from_bytes_with_nul(NAME).unwrap_or_default(), [a, b, c])
        }

        std::arch::global_asm!(
            ".text",
            ".balign 4",
            concat!(".globl ", stringify!($name)),
            concat!(".hidden ", stringify!($name)),
            concat!(stringify!($name), ": ", jump!(), " {}"),
            sym $name,
        );
    )*};
}

#[cfg(target_arch = "x86_64")]
macro_rules! jump {
    () => {
        "jmp"
    };
}
#[cfg(target_arch = "aarch64")]
macro_rules! jump {
    () => {
        "b"
    };
}

forward! {
    _Unwind_Backtrace _Unwind_DeleteException _Unwind_FindEnclosingFunction _Unwind_GetCFA
    _Unwind_GetDataRelBase _Unwind_GetIP _Unwind_GetIPInfo _Unwind_GetLanguageSpecificData
    _Unwind_GetRegionStart _Unwind_GetTextRelBase _Unwind_RaiseException _Unwind_Resume
    _Unwind_SetGR _Unwind_SetIP
}
