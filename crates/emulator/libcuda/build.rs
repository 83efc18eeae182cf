//! Generates one export for each documented entry point. It jumps to the
//! function of its name in `src/api`, or else answers "not supported".

use std::collections::BTreeMap;
use std::error::Error;
use std::fmt::Write;
use std::{env, fs, path::Path};

/// The module of each function, and whether it has a per-thread form.
fn implemented() -> Result<BTreeMap<String, (String, bool)>, Box<dyn Error>> {
    let mut functions = BTreeMap::new();
    for file in fs::read_dir("src/api")? {
        let path = file?.path();
        let module = path.file_stem().unwrap_or_default().to_string_lossy().into_owned();
        let text = fs::read_to_string(&path)?;
        let words: Vec<_> = text
            .split_inclusive(|c: char| !c.is_alphanumeric() && c != '_')
            .map(str::trim)
            .filter(|word| !word.is_empty())
            .collect();
        let name = |word: &str| word.trim_end_matches(['<', '(', ',', ';']).to_owned();
        for window in words.windows(4) {
            match *window {
                ["fn", word, ..] if word.starts_with("cu") => {
                    functions.insert(name(word), (module.clone(), word.ends_with('<')));
                }
                ["transfer!", "(", waiting, on_stream] => {
                    functions.extend(
                        [waiting, on_stream].map(|word| (name(word), (module.clone(), true))),
                    );
                }
                ["use", function, "as", alias] => {
                    let target = functions.get(function).ok_or("an alias before its function")?;
                    functions.insert(name(alias), target.clone());
                }
                _ => {}
            }
        }
    }
    Ok(functions)
}

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed=src/api");
    println!("cargo::rerun-if-changed=tables");
    // The real driver, too, hands out its own functions and not an interposer's.
    println!("cargo::rustc-link-arg-cdylib=-Wl,-soname,libcuda.so.1,-Bsymbolic,-z,nodelete");

    let functions = implemented()?;
    let jump = if env::var("CARGO_CFG_TARGET_ARCH")? == "aarch64" { "b" } else { "jmp" };
    let mut exports = String::new();
    let mut table = String::new();
    for line in fs::read_to_string("tables/entry_points.txt")?.lines() {
        let [symbol, base, since] = line.split(' ').collect::<Vec<_>>()[..] else {
            return Err(format!("bad entry point: {line}").into());
        };
        let name = symbol.trim_end_matches("_ptsz").trim_end_matches("_ptds");
        let per_thread = name != symbol;
        let target = match functions.get(name) {
            Some((module, true)) => format!("crate::api::{module}::{name}::<{per_thread}>"),
            Some((module, false)) => format!("crate::api::{module}::{name}"),
            None => "crate::api::unsupported".into(),
        };
        writeln!(
            exports,
            "#[unsafe(naked)] #[unsafe(no_mangle)] extern \"C\" fn {symbol}() \
             {{ std::arch::naked_asm!(\"{jump} {{}}\", sym {target}) }}"
        )?;
        writeln!(
            table,
            "EntryPoint {{ base: {base:?}, since: {since}, per_thread: {per_thread}, export: {symbol} }},"
        )?;
    }
    let code = format!("{exports}\npub static ENTRY_POINTS: &[EntryPoint] = &[\n{table}];\n");
    Ok(fs::write(Path::new(&env::var("OUT_DIR")?).join("exports.rs"), code)?)
}
