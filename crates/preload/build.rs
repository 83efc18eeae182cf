//! Sets how the library is linked.

fn main() {
    // It has a thread and hands out pointers, so it can never be unloaded. Its
    // own references to its hooks must not bind to another interposer's.
    println!("cargo::rustc-link-arg-cdylib=-Wl,-soname,libgpuprio.so,-z,nodelete,-Bsymbolic");
    // It makes its table of symbols writable, so that must share no page with code.
    // zig sees to that by itself, and refuses the option.
    if !std::env::var("RUSTC_LINKER").is_ok_and(|linker| linker.contains("zig")) {
        println!("cargo::rustc-link-arg-cdylib=-Wl,-z,separate-code");
    }
}
