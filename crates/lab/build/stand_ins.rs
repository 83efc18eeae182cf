//! Links a stand-in for each of NVIDIA's libraries, from the toolkit's tables.
//!
//! Rust cannot give a symbol a version, and each library needs a file of its own. So a
//! stand-in is a list of jumps into the toolkit, under NVIDIA's soname and symbol version.

use crate::Result;
use object::{Object, ObjectSymbol};
use std::collections::BTreeSet;
use std::fmt::Write;
use std::path::Path;
use std::process::Command;
use std::{env, fs};

const TABLES: &str = "../emulator/toolkit/tables";

/// Which version a library's symbols have.
#[derive(Clone, Copy)]
enum Version {
    Soname,
    Named(&'static str),
    None,
}

struct Library {
    name: &'static str,
    /// The numbers in its soname under CUDA 12 and 13.
    numbers: [u32; 2],
    version: Version,
    /// Its result for "not supported", or the nearest that it has.
    unsupported: i32,
}

const fn library(
    name: &'static str,
    numbers: [u32; 2],
    version: Version,
    unsupported: i32,
) -> Library {
    Library { name, numbers, version, unsupported }
}

const LIBRARIES: [Library; 14] = [
    library("cudart", [12, 13], Version::Soname, 801),
    library("cublas", [12, 13], Version::Soname, 15),
    library("cublasLt", [12, 13], Version::Soname, 15),
    library("cudnn", [9, 9], Version::Soname, 3000),
    library("cufft", [11, 12], Version::Soname, 16),
    library("cufile", [0, 0], Version::None, 5007),
    library("cupti", [12, 13], Version::Soname, 27),
    library("curand", [10, 10], Version::Soname, 204),
    library("cusolver", [11, 12], Version::Soname, 9),
    library("cusparse", [12, 12], Version::Soname, 10),
    library("cusparseLt", [0, 0], Version::None, 10),
    library("nccl", [2, 2], Version::None, 5),
    library("nvrtc", [12, 13], Version::Soname, 11),
    library("nvshmem_host", [3, 3], Version::Named("NVSHMEM"), -1),
];

/// What a function that is not emulated returns.
enum Answer {
    Number(i32),
    Text,
}

/// The instructions of the target.
struct Assembler {
    is_arm: bool,
}

impl Assembler {
    fn jump(&self, target: &str) -> String {
        if self.is_arm {
            format!("adrp x16, :got:{target}\nldr x16, [x16, :got_lo12:{target}]\nbr x16")
        } else {
            format!("jmp *{target}@GOTPCREL(%rip)")
        }
    }

    /// Puts the address of `label` into the first argument or the second.
    fn address(&self, argument: usize, label: &str) -> String {
        if self.is_arm {
            format!("adrp x{argument}, {label}\nadd x{argument}, x{argument}, :lo12:{label}")
        } else {
            format!("lea {label}(%rip), %{}", ["rdi", "rsi"][argument])
        }
    }

    /// Hands the function's name and its answer to `handler`.
    fn lack(&self, symbol: &str, answer: Answer, handler: &str) -> String {
        let name = self.address(0, &format!(".Lname_{symbol}"));
        let answer = match answer {
            Answer::Text => self.address(1, ".Lunsupported"),
            Answer::Number(number) if self.is_arm => format!("mov x1, #{number}"),
            Answer::Number(number) => format!("mov ${number}, %rsi"),
        };
        let jump = self.jump(handler);
        format!(
            "{name}\n{answer}\n{jump}\n.section .rodata\n.Lname_{symbol}: .asciz \"{symbol}\"\n.text"
        )
    }
}

/// The toolkit's export for a symbol under this version of CUDA.
fn emulation_of(symbol: &str, major: u32, exports: &BTreeSet<&str>) -> Option<String> {
    let name = symbol.trim_end_matches("_ptsz").trim_end_matches("_ptds");
    let suffix = if name == symbol { "" } else { "_per_thread" };
    let candidates =
        [format!("emulated_{name}_cu{major}{suffix}"), format!("emulated_{name}{suffix}")];
    candidates.into_iter().find(|export| exports.contains(export.as_str()))
}

impl Library {
    /// Takes each export that it uses out of `unused`.
    fn source(
        &self,
        major: u32,
        exports: &BTreeSet<&str>,
        unused: &mut BTreeSet<&str>,
    ) -> Result<String> {
        let assembler = Assembler { is_arm: env::var("CARGO_CFG_TARGET_ARCH")? == "aarch64" };
        let is_runtime = self.name == "cudart";
        let table = if is_runtime { format!("cudart{major}") } else { self.name.into() };
        let handler = if is_runtime { "emulated_runtime_lacks" } else { "emulated_lacks" };
        unused.remove(handler);
        let mut source = String::from(
            ".section .note.GNU-stack, \"\", %progbits\n.section .rodata\n\
             .Lunsupported: .asciz \"not supported by the emulated GPU\"\n",
        );
        if is_runtime && let Some(constructor) = emulation_of("load", major, exports) {
            writeln!(source, ".section .init_array, \"aw\"\n.balign 8\n.quad {constructor}")?;
            unused.remove(constructor.as_str());
        }
        for line in fs::read_to_string(format!("{TABLES}/{table}.txt"))?.lines() {
            let (symbol, kind) = line.split_once(' ').ok_or(format!("bad line: {line}"))?;
            let code = match (emulation_of(symbol, major, exports), kind) {
                (_, "variable") => {
                    writeln!(source, ".comm {symbol}, 8, 8")?;
                    continue;
                }
                (Some(export), _) => {
                    unused.remove(export.as_str());
                    assembler.jump(&export)
                }
                (None, "status") => {
                    assembler.lack(symbol, Answer::Number(self.unsupported), handler)
                }
                (None, "number") => assembler.lack(symbol, Answer::Number(-1), handler),
                (None, "text") => assembler.lack(symbol, Answer::Text, handler),
                (None, _) => assembler.lack(symbol, Answer::Number(0), handler),
            };
            writeln!(source, ".text\n.balign 4\n.globl {symbol}\n.type {symbol}, %function")?;
            writeln!(source, "{symbol}:\n{code}\n.size {symbol}, . - {symbol}")?;
        }
        Ok(source)
    }

    fn link(&self, soname: &str, source: &str, toolkit: &Path, out: &Path) -> Result<()> {
        let assembly = out.join(format!("{soname}.s"));
        fs::write(&assembly, source)?;
        // Rust links through a C compiler, which can also assemble.
        let mut cc = Command::new(env::var_os("RUSTC_LINKER").unwrap_or("cc".into()));
        cc.args(["-shared", "-nostdlib", "-s", &format!("-Wl,-soname,{soname}"), "-o"]);
        cc.arg(out.join(soname)).arg(assembly).arg(toolkit);
        let version = match self.version {
            Version::Soname => Some(soname),
            Version::Named(name) => Some(name),
            Version::None => None,
        };
        if let Some(version) = version {
            let script = out.join(format!("{soname}.map"));
            fs::write(&script, format!("{version} {{ global: cu*; __cuda*; nv*; local: *; }};"))?;
            cc.args(["-Xlinker", "--version-script", "-Xlinker"]).arg(script);
        }
        if !cc.status()?.success() {
            return Err(format!("{soname} does not link").into());
        }
        Ok(())
    }
}

/// Puts them into `out`, and returns their names, with the newest of each library last.
pub fn link_all(toolkit: &Path, out: &Path) -> Result<Vec<String>> {
    let bytes = fs::read(toolkit)?;
    let file = object::File::parse(&*bytes)?;
    let names = file.dynamic_symbols().filter_map(|symbol| symbol.name().ok());
    let exports: BTreeSet<_> = names.filter(|name| name.starts_with("emulated_")).collect();
    let mut unused = exports.clone();
    let mut sonames = Vec::new();
    for library in LIBRARIES {
        for (major, number) in [12, 13].into_iter().zip(library.numbers) {
            let soname = format!("lib{}.so.{number}", library.name);
            if !sonames.contains(&soname) {
                library.link(
                    &soname,
                    &library.source(major, &exports, &mut unused)?,
                    toolkit,
                    out,
                )?;
                sonames.push(soname);
            }
        }
    }
    if !unused.is_empty() {
        return Err(format!("no header declares {unused:?}").into());
    }
    Ok(sonames)
}
