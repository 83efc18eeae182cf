//! Builds and starts the C clients: natively or, if `GPUPRIO_TEST_ARM64` names
//! a folder with the two libraries built for it, for arm64 under qemu-user.

use super::{Lab, Program, succeed};
use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Mutex;

pub fn repository(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../..").join(path)
}

/// Cargo's folder for this profile. The tests run from `deps` in it.
fn build_folder() -> PathBuf {
    std::env::current_exe().unwrap().ancestors().nth(2).unwrap().into()
}

/// `gpuprio` or `gpupriod`, as they were built with the tests.
pub fn binary(name: &str) -> String {
    build_folder().join(name).to_str().unwrap().into()
}

/// A file that all test programs share.
pub(crate) fn scratch_file(name: &str) -> PathBuf {
    let folder = build_folder().with_file_name("tmp");
    std::fs::create_dir_all(&folder).unwrap();
    folder.join(name)
}

pub fn test_tool(path: &str) -> PathBuf {
    let tool = repository("target/test-tools").join(path);
    assert!(tool.exists(), "{tool:?} is missing; tests/run installs it");
    tool
}

fn arm64() -> Option<PathBuf> {
    std::env::var_os("GPUPRIO_TEST_ARM64").map(PathBuf::from)
}

/// Builds `tests/clients/SOURCE.c` once, and puts it into the lab under `name`.
pub fn compile(lab: &Lab, source: &str, name: &str, flags: &[&str]) -> PathBuf {
    static BUILT: Mutex<BTreeSet<String>> = Mutex::new(BTreeSet::new());
    let built = scratch_file(name);
    if !BUILT.lock().unwrap().contains(name) {
        let mut cc = Command::new(if arm64().is_some() { "aarch64-linux-gnu-gcc" } else { "cc" });
        cc.args([
            "-O2",
            "-Wall",
            "-Wextra",
            "-Werror",
            "-Wno-clobbered",
            "-Wno-sign-compare",
            "-pthread",
            "-o",
        ])
        .arg(&built);
        cc.arg(repository(&format!("tests/clients/{source}.c")));
        cc.arg("-isystem")
            .arg(test_tool("cuda13/include"))
            .arg("-I")
            .arg(repository("crates/preload/include"));
        cc.arg("-L").arg(lab.libraries()).arg("-L").arg(lab.room.path("")).args(flags).arg("-ldl");
        succeed(&mut cc);
        BUILT.lock().unwrap().insert(name.into());
    }
    lab.room.adopt(built, name)
}

/// The flags that link NVIDIA's own cudart of this major version, with a `DT_RPATH` as
/// PyTorch has.
pub fn cudart_flags(major: u32) -> Vec<String> {
    let (folder, version) = match major {
        11 => ("cuda11/nvidia/cuda_runtime", "11.0"),
        12 => ("cuda12/nvidia/cuda_runtime", "12"),
        _ => ("cuda13", "13"),
    };
    let folder = test_tool(folder).display().to_string();
    vec![
        format!("-I{folder}/include"),
        format!("{folder}/lib/libcudart.so.{version}"),
        format!("-Wl,--disable-new-dtags,-rpath,{folder}/lib"),
    ]
}

/// Builds a file of `tests/clients` as CUDA C++, into the lab's `name`.
pub fn nvcc(lab: &Lab, source: &str, name: &str, flags: &[&str]) {
    let mut nvcc = Command::new(test_tool("cuda13/bin/nvcc"));
    nvcc.args(["-x", "cu", "-o"]).arg(lab.room.path(name)).arg("-L").arg(test_tool("cuda13/lib"));
    succeed(nvcc.arg(repository("tests/clients").join(source)).args(flags));
}

impl Lab {
    /// The folder with the clients' `libcuda.so.1` and `libgpuprio.so`.
    pub fn libraries(&self) -> PathBuf {
        let native = self.variable("LD_LIBRARY_PATH");
        let Some(built) = arm64() else { return native.into() };
        let folder = native.with_file_name("arm64");
        if std::fs::create_dir(&folder).is_ok() {
            std::fs::copy(built.join("libgpuprio.so"), folder.join("libgpuprio.so")).unwrap();
            std::fs::copy(built.join("libgpuprio_emulated_cuda.so"), folder.join("libcuda.so.1"))
                .unwrap();
            std::os::unix::fs::symlink("libcuda.so.1", folder.join("libcuda.so")).unwrap();
        }
        folder
    }

    /// A puppet with `tests/clients/shim.c` behind the interposer.
    pub fn shimmed_puppet(&self, priority: u8) -> Program {
        compile(self, "shim", "libshim.so", &["-shared", "-fPIC", "-lcuda"]);
        let puppet = compile(self, "puppet", "puppet", &["-lcuda"]);
        let mut command = self.client(&puppet, Some("libgpuprio.so:libshim.so"));
        self.enrol(command.env("GPUPRIO_PRIORITY", priority.to_string()), true)
    }

    /// Runs a script of the repository in a Python that `tests/frameworks/setup` has made.
    pub fn framework_python(&self, environment: &str, script: &str) -> Command {
        let mut command = self.command(test_tool(&format!("frameworks/{environment}/bin/python")));
        command.arg(repository(script));
        command
    }

    pub fn host_program(&self) -> PathBuf {
        compile(self, "hosts", "hosts", &["-rdynamic", "-lcuda"])
    }

    /// A scenario of `tests/clients/hosts.c`, at priority 70.
    pub fn host(&self, scenario: &str) -> Command {
        let mut command = self.client(&self.host_program(), Some("libgpuprio.so"));
        command.arg(scenario).env("GPUPRIO_PRIORITY", "70");
        command
    }

    /// The command for something that [`compile`] has built.
    pub fn client(&self, program: &Path, preload: Option<&str>) -> Command {
        let search = format!("{}:{}", self.libraries().display(), self.room.path("").display());
        let variables = [("LD_LIBRARY_PATH", search.as_str())]
            .into_iter()
            .chain(preload.map(|list| ("LD_PRELOAD", list)));
        let mut command =
            self.command(if arm64().is_some() { Path::new("qemu-aarch64") } else { program });
        if arm64().is_some() {
            command
                .args(variables.flat_map(|(key, value)| ["-E".into(), format!("{key}={value}")]));
            command.env_remove("LD_AUDIT").args(["-L", "/usr/aarch64-linux-gnu"]).arg(program);
        } else {
            command.envs(variables);
        }
        command
    }
}
