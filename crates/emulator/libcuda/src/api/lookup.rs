//! What works before `cuInit`: versions, entry points and the names of errors.

use crate::error::*;
use crate::exports::ENTRY_POINTS;
use crate::ffi::{In, Out};
use crate::{driver, host, link};
use std::collections::BTreeMap;
use std::ffi::{CString, c_char};
use std::sync::{LazyLock, Once};

const PER_THREAD_FLAG: u64 = 2;
const FOUND: u32 = 0;
const SYMBOL_NOT_FOUND: u32 = 1;
const VERSION_NOT_SUFFICIENT: u32 = 2;

/// The name and the description of each result.
static RESULTS: LazyLock<BTreeMap<u32, [CString; 2]>> = LazyLock::new(|| {
    let describe = |(number, name): (u32, &str)| {
        let words = name.strip_prefix("CUDA_ERROR_").unwrap_or("no error");
        let description = words.replace('_', " ").to_lowercase();
        Some((number, [CString::new(name).ok()?, CString::new(description).ok()?]))
    };
    named_results(include_str!("../../tables/errors.txt")).filter_map(describe).collect()
});

fn describe(result: u32, which: usize, text: Out<*const c_char>) -> Status {
    text.set(std::ptr::null())?;
    text.set(RESULTS.get(&result).ok_or(INVALID_VALUE)?[which].as_ptr())
}

pub extern "C" fn cuGetErrorName(result: u32, name: Out<*const c_char>) -> Status {
    describe(result, 0, name)
}

pub extern "C" fn cuGetErrorString(result: u32, description: Out<*const c_char>) -> Status {
    describe(result, 1, description)
}

pub extern "C" fn cuInit(flags: u32) -> Status {
    require(flags == 0, INVALID_VALUE)?;
    driver::initialize()
}

pub extern "C" fn cuDriverGetVersion(version: Out<i32>) -> Status {
    version.set(link::model().driver_version)
}

/// The private tables are not emulated. NVIDIA's compilers can do without them, but its
/// runtime cannot start. `id` is a constant of the file that asks.
pub extern "C" fn cuGetExportTable(table: Out<usize>, id: In<[u8; 16]>) -> Status {
    const FOR_THE_RUNTIME: u128 = 0x6bd5fb6c_5bf4_e74a_8987_d93912fd9df9;
    static TOLD: Once = Once::new();
    if id.get()? == FOR_THE_RUNTIME.to_be_bytes() {
        let file = host::file_at(id.address()).unwrap_or("this program".into());
        TOLD.call_once(|| {
            host::tell(format_args!(
                "{file:?} cannot use the emulated GPU: it holds NVIDIA's own cudart, which needs \
                 private parts of the real driver; link a shared cudart 12 or 13 instead \
                 (nvcc -cudart shared)"
            ));
        });
    }
    table.offer(0);
    Err(NOT_SUPPORTED)
}

type Function = Option<extern "C" fn()>;

/// Returns the query result.
fn look_up(symbol: In<c_char>, function: Out<Function>, version: i32, flags: u64) -> Result<u32> {
    function.set(None)?;
    let newest = link::model().driver_version;
    require(version <= newest && flags <= PER_THREAD_FLAG, INVALID_VALUE)?;
    let name = symbol.text()?.to_bytes();
    let forms = || {
        ENTRY_POINTS.iter().filter(|entry| entry.base.as_bytes() == name && entry.since <= newest)
    };
    let fitting = forms()
        .filter(|entry| entry.since <= version && (flags == PER_THREAD_FLAG || !entry.per_thread));
    match fitting.max_by_key(|entry| (entry.per_thread, entry.since)) {
        Some(entry) => function.set(Some(entry.export)).map(|()| FOUND),
        None if forms().next().is_some() => Ok(VERSION_NOT_SUFFICIENT),
        None => Ok(SYMBOL_NOT_FOUND),
    }
}

pub extern "C" fn cuGetProcAddress(
    symbol: In<c_char>,
    function: Out<Function>,
    version: i32,
    flags: u64,
) -> Status {
    require(look_up(symbol, function, version, flags)? == FOUND, NOT_FOUND)
}

pub extern "C" fn cuGetProcAddress_v2(
    symbol: In<c_char>,
    function: Out<Function>,
    version: i32,
    flags: u64,
    result: Out<u32>,
) -> Status {
    look_up(symbol, function, version, flags).map(|found| result.offer(found))
}
