//! Builds the two shared libraries that `gpuprio` carries inside it. Cargo
//! neither builds a cdylib for a dependent nor installs one.

use std::error::Error;
use std::path::PathBuf;
use std::process::Command;
use std::{env, fs};

const LIBRARIES: [(&str, &str); 2] = [
    ("gpuprio-preload", "libgpuprio.so"),
    ("gpuprio-emulator-libcuda", "libgpuprio_emulated_cuda.so"),
];
const SOURCES: [&str; 6] = [
    "../preload",
    "../protocol",
    "../ioctl-sys",
    "../emulator/libcuda",
    "../emulator/wire",
    "../../Cargo.toml",
];

fn main() -> Result<(), Box<dyn Error>> {
    for path in SOURCES {
        println!("cargo::rerun-if-changed={path}");
    }
    let out = PathBuf::from(env::var("OUT_DIR")?);
    let target = env::var("TARGET")?;
    let mut cargo = Command::new(env::var("CARGO")?);
    cargo.args(["build", "--release", "--target", &target, "--target-dir"]).arg(out.join("build"));
    for (package, _) in LIBRARIES {
        cargo.args(["--package", package]);
    }
    // Clippy looks at those packages by themselves, and our own folder is locked.
    cargo.env_remove("RUSTC_WORKSPACE_WRAPPER").env("CARGO_BUILD_BUILD_DIR", out.join("build"));
    if !cargo.status()?.success() {
        return Err("the shared libraries do not build".into());
    }
    for (_, file) in LIBRARIES {
        fs::copy(out.join("build").join(&target).join("release").join(file), out.join(file))?;
    }
    Ok(())
}
