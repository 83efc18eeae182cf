//! Sets how the library is linked.

fn main() {
    // It keeps the state of every stand-in, whichever of them are closed.
    println!("cargo::rustc-link-arg-cdylib=-Wl,-soname,libgpuprio_emulated_toolkit.so,-z,nodelete");
}
