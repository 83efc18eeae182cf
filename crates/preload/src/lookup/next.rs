//! Which function an export stands in for: the one that the dynamic linker would
//! have bound without us.

use super::bindings::{self, Binding};
use super::elf::Module;
use super::{driver, loader, scope, startup};
use crate::hooks::{self, COUNT, Frame, HOOKS};
use crate::log::log;
use crate::sys::unnoticed;
use std::cell::Cell;
use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::{Acquire, Release};

/// Stands for the callers that give no clue to their module.
const UNKNOWN_CALLER: usize = 0;

/// The driver's functions, where a module from the start defines them.
static COMMON: [AtomicUsize; COUNT] = [const { AtomicUsize::new(0) }; COUNT];

thread_local! {
    /// A function of the cudart that the thread last called.
    static LAST_CUDART: Cell<usize> = const { Cell::new(0) };
}

/// A function of the driver that every caller reaches, once it has been called.
#[inline]
fn known_definition(row: usize) -> Option<usize> {
    Some(COMMON[row].load(Acquire)).filter(|function| *function != 0)
}

/// The function that this caller reaches, if that takes no search.
#[inline]
pub fn bound_definition(row: usize, frame: &Frame) -> Option<usize> {
    known_definition(row).or_else(|| bound_by_caller(row, frame))
}

/// Inlined, its search would cost every launch registers.
#[inline(never)]
fn bound_by_caller(row: usize, frame: &Frame) -> Option<usize> {
    bindings::get(row, frame.return_address)?.function
}

#[inline]
pub fn next_definition(row: usize, frame: &Frame) -> Option<usize> {
    let function = bound_definition(row, frame).or_else(|| unnoticed(|| search(row, frame))?)?;
    if HOOKS[row].is_runtime() {
        LAST_CUDART.set(function);
    }
    Some(function)
}

/// The function that every caller reaches for good. cudart has none, because its
/// callers bind only to their own version.
pub fn common_definition(row: usize) -> Option<usize> {
    if HOOKS[row].is_runtime() {
        return None;
    }
    known_definition(row).or_else(|| {
        let function = startup::next(HOOKS[row].symbol, None)?;
        COMMON[row].store(function, Release);
        Some(function)
    })
}

#[cold]
fn search(row: usize, frame: &Frame) -> Option<usize> {
    let hook = &HOOKS[row];
    // After a tail call the return address is somebody else's. A kernel's stub
    // then shows whose launch it is, and a wait goes where the last call went.
    let kernel = (hook.base_name() == b"cudaLaunchKernel").then(|| frame.word(0));
    let last_cudart = hook.is_runtime().then(|| LAST_CUDART.get());
    let clues = [Some(frame.return_address), kernel, last_cudart];
    let mut clues = clues.into_iter().flatten().filter(|address| *address != UNKNOWN_CALLER);
    // For a caller that has a binding, the search for a common definition has failed before.
    let found = match bindings::get(row, frame.return_address) {
        Some(_) => None,
        None => common_definition(row),
    };
    let found = found
        .or_else(|| clues.find_map(|address| bound_at(row, address)))
        .or_else(|| for_unknown_caller(row));
    if found.is_none() {
        log(format_args!("{:?} was called, but no loaded library has it", hook.symbol));
    }
    found
}

/// What the code at `address` would have been bound to.
fn bound_at(row: usize, address: usize) -> Option<usize> {
    if let Some(binding) = bindings::get(row, address) {
        return binding.function;
    }
    let mut identities = Identities::default();
    let Some(module) = loader::module_at(address) else {
        remember(row, address..address.saturating_add(1), None, &mut identities);
        return None;
    };
    let function = resolve(row, module);
    remember(row, module.start..module.end, function, &mut identities);
    if startup::module_at(address).is_none() {
        bind_ahead(module, &mut identities);
    }
    function
}

/// Binds the other calls of a late module, so that only its first waits for the loader.
fn bind_ahead(module: Module, identities: &mut Identities) {
    let imported = module.imports().filter_map(|(name, _)| hooks::row_of(name));
    let of_runtime = (0..COUNT).filter(|row| HOOKS[*row].is_runtime());
    for row in imported.chain(of_runtime) {
        if bindings::get(row, module.start).is_some() {
            continue;
        }
        let function = resolve(row, module);
        // What is missing now may be loaded before it is called.
        if function.is_some() || module.reference(HOOKS[row].symbol).is_none() {
            remember(row, module.start..module.end, function, identities);
        }
    }
}

/// The global scope comes first, then what was opened with the module.
fn resolve(row: usize, module: Module) -> Option<usize> {
    let name = HOOKS[row].symbol;
    let version = module.reference(name)?.version;
    if let Some(function) = startup::next(name, version) {
        return Some(function);
    }
    let function = scope::global(name, version).or_else(|| scope::local(module, name, version))?;
    if startup::module_at(module.start).is_some() {
        scope::keep_as_the_loader_would(function);
    }
    Some(function)
}

fn any_definition(row: usize) -> Option<usize> {
    let name = HOOKS[row].symbol;
    startup::next(name, None).or_else(|| scope::anywhere(name))
}

/// The function that the code at `caller` means by the address of an export.
pub fn meant_by(row: usize, caller: usize) -> Option<usize> {
    common_definition(row)
        .or_else(|| bindings::get(row, caller)?.function)
        .or_else(|| resolve(row, loader::module_at(caller)?))
        .or_else(|| any_definition(row))
}

fn for_unknown_caller(row: usize) -> Option<usize> {
    if let Some(binding) = bindings::get(row, UNKNOWN_CALLER) {
        return binding.function;
    }
    let function = any_definition(row)?;
    remember(row, UNKNOWN_CALLER..UNKNOWN_CALLER + 1, Some(function), &mut Identities::default());
    Some(function)
}

fn remember(row: usize, callers: Range<usize>, function: Option<usize>, known: &mut Identities) {
    if let Some(function) = function {
        driver::note_function(function);
    }
    let identity = known.of_binding(callers.start, function);
    bindings::insert(row, &Binding { callers, function, identity });
}

/// Gives up the bindings from and to modules that have been unloaded.
pub fn forget_unloaded() {
    let mut identities = Identities::default();
    bindings::retain(|binding| {
        identities.of_binding(binding.callers.start, binding.function) == binding.identity
    });
}

/// The loader's answers by address, since it reads all of a module's symbols for each.
#[derive(Default)]
struct Identities(BTreeMap<usize, usize>);

impl Identities {
    /// `None` for what is never unloaded.
    fn at(&mut self, address: usize) -> Option<usize> {
        if address == UNKNOWN_CALLER || startup::module_at(address).is_some() {
            return None;
        }
        Some(*self.0.entry(address).or_insert_with(|| loader::identity_at(address)))
    }

    fn of_binding(&mut self, caller: usize, function: Option<usize>) -> Option<usize> {
        let of_caller = self.at(caller);
        let of_function = function.and_then(|function| self.at(function));
        of_caller.or(of_function)?;
        Some((of_caller.unwrap_or(0).rotate_left(1) ^ of_function.unwrap_or(0)) | 1)
    }
}
