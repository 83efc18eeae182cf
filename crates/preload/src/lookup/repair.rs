//! Puts back the bindings that our exports have displaced, and that are no calls of CUDA:
//! a reference to a variable, a weak reference to what is not there, and a library's call
//! of a function of its own. Whatever may lead to the driver stays with its hook.

use super::elf::{Filling, Module, Relocation, Symbol, Tables, gnu_hash};
use super::loader::{self, DRIVER_NAME};
use super::{loaded, scope, startup};
use crate::hooks::{self, COUNT, HOOKS};
use std::cell::LazyCell;
use std::ffi::CStr;

static HASHES: [u32; COUNT] = {
    let (mut hashes, mut row) = ([0; COUNT], 0);
    while row < COUNT {
        hashes[row] = gnu_hash(HOOKS[row].symbol);
        row += 1;
    }
    hashes
};

/// What the loader would have made of a reference without us.
enum Meaning {
    Symbol(Symbol),
    Nothing,
    Unknown,
}

pub fn modules_from_the_start() {
    let Some(own) = startup::own() else { return };
    let others = || startup::modules().map(|it| it.tables).filter(|it| *it != own.tables);
    for module in others() {
        // The program's copy of a variable is not its own source.
        let meaning = |name: &CStr, relocation: &Relocation<'_>| {
            let is_searched =
                |other: &Tables| relocation.filling != Filling::Copy || *other != module;
            first_among(others().filter(is_searched), name, relocation.version())
        };
        repair_data(&own, &module, meaning);
        // Nothing can come before a module from the start, so a call that is not bound
        // yet has its meaning already.
        if startup::after_us().any(|later| later.tables == module) {
            repair_calls(&module, |_| true, meaning);
        }
    }
}

/// The caller is inside the `dlopen` that loads it.
pub fn late_module(module: Tables) {
    let Some(own) = startup::own() else { return };
    let group = LazyCell::new(|| loaded::opened_with(module));
    let meaning = |name: &CStr, relocation: &Relocation<'_>| {
        // Most references are a framework's plain use of CUDA, and need no search.
        let is_plain = relocation.symbol().is_some_and(|(_, reference)| !reference.is_optional());
        if relocation.filling == Filling::Address && is_plain && !names_a_variable(name) {
            return Meaning::Unknown;
        }
        let version = relocation.version();
        let from_the_start = startup::after_us().map(|it| it.tables);
        if let Meaning::Symbol(symbol) = first_among(from_the_start, name, version) {
            return Meaning::Symbol(symbol);
        }
        let Some(group) = &*group else { return Meaning::Unknown };
        let Some(global) = scope::global(name, version) else {
            return first_among(
                group.iter().copied().filter(|it| *it != own.tables),
                name,
                version,
            );
        };
        let Some(owner) = loader::module_at(global) else { return Meaning::Unknown };
        let Some(symbol) = owner.export(name, version) else { return Meaning::Unknown };
        if symbol.is_variable() && !group.contains(&owner.tables) {
            scope::keep_as_the_loader_would(global);
        }
        Meaning::Symbol(symbol)
    };
    repair_data(&own, &module, meaning);
    repair_calls(&module, |relocation| own.contains(relocation.target()), meaning);
}

fn first_among(
    mut modules: impl Iterator<Item = Tables>,
    name: &CStr,
    version: Option<&CStr>,
) -> Meaning {
    modules.find_map(|it| it.export(name, version)).map_or(Meaning::Nothing, Meaning::Symbol)
}

/// It goes by the addresses that the loader has just written, and so reads few names.
fn repair_data(own: &Module, module: &Tables, meaning: impl Fn(&CStr, &Relocation<'_>) -> Meaning) {
    for relocation in module.data_relocations() {
        let is_copy = relocation.filling == Filling::Copy;
        if !is_copy && !own.contains(relocation.target()) {
            continue;
        }
        let Some((name, reference)) = relocation.symbol() else { continue };
        if hooks::row_of(name).is_none() {
            continue;
        }
        match meaning(name, &relocation) {
            Meaning::Symbol(symbol) if symbol.is_variable() && is_copy => relocation.copy(symbol),
            Meaning::Symbol(symbol) if symbol.is_variable() => relocation.bind(symbol.address),
            Meaning::Nothing if reference.is_optional() => relocation.bind(0),
            _ => {}
        }
    }
}

fn names_a_variable(name: &CStr) -> bool {
    loaded::modules().any(|module| module.definitions(name).any(|symbol| symbol.is_variable()))
}

/// A library's own function with a name of the driver's can only reach the driver by a
/// route that we see, except by `RTLD_NEXT`. cudart may hide its calls, so its names stay.
fn repair_calls(
    module: &Tables,
    is_settled: impl Fn(&Relocation<'_>) -> bool,
    meaning: impl Fn(&CStr, &Relocation<'_>) -> Meaning,
) {
    let looks_up = || module.imports().any(|(name, _)| name == c"dlsym" || name == c"dlvsym");
    if !module.may_define_any(&HASHES) || module.soname() == Some(DRIVER_NAME) || looks_up() {
        return;
    }
    for relocation in module.call_relocations() {
        if relocation.filling == Filling::Call
            && is_settled(&relocation)
            && let Some((name, own_symbol)) = relocation.symbol()
            && own_symbol.is_defined()
            && hooks::row_of(name).is_some_and(|row| HOOKS[row].since > 0)
            && let Meaning::Symbol(symbol) = meaning(name, &relocation)
            && symbol.entry == own_symbol.entry
            && let Some(function) = symbol.function()
        {
            relocation.bind(function);
        }
    }
}
