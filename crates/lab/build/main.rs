//! Builds the shared libraries that `gpuprio` carries inside it. Cargo
//! neither builds a cdylib for a dependent nor installs one.

mod stand_ins;

use std::fmt::Write;
use std::path::PathBuf;
use std::process::Command;
use std::{env, fs};

type Result<T> = std::result::Result<T, Box<dyn std::error::Error>>;

const TOOLKIT: &str = "libgpuprio_emulated_toolkit.so";
const LIBRARIES: [(&str, &str); 4] = [
    ("gpuprio-preload", "libgpuprio.so"),
    ("gpuprio-emulator-libcuda", "libgpuprio_emulated_cuda.so"),
    ("gpuprio-emulator-toolkit", TOOLKIT),
    ("gpuprio-emulator-audit", "libgpuprio_emulator_audit.so"),
];
const SOURCES: [&str; 10] = [
    "../preload",
    "../core",
    "../shared",
    "../ioctl-sys",
    "../emulator/abi",
    "../emulator/audit",
    "../emulator/libcuda",
    "../emulator/toolkit",
    "../emulator/wire",
    "../../Cargo.toml",
];

fn main() -> Result<()> {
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
    let mut list = String::new();
    for name in stand_ins::link_all(&out.join(TOOLKIT), &out)? {
        writeln!(list, "({name:?}, include_bytes!({:?})),", out.join(&name))?;
    }
    Ok(fs::write(out.join("stand_ins.rs"), format!("&[{list}]"))?)
}
