//! Where the loader would look for a module's symbol, once the modules from the
//! start have turned out not to have it. All of this takes the loader's lock.

use super::elf::Module;
use super::loader::{self, Library};
use super::{loaded, startup};
use std::ffi::CStr;

/// Whether a reference with this version may bind to `function`.
fn fits(function: usize, name: &CStr, version: Option<&CStr>) -> bool {
    version.is_none()
        || loader::module_at(function).is_some_and(|it| it.definition(name, version).is_some())
}

/// A definition after ours in the global scope.
pub fn global(name: &CStr, version: Option<&CStr>) -> Option<usize> {
    let first = loader::next(name)?;
    if fits(first, name, version) { Some(first) } else { loader::next_versioned(name, version?) }
}

fn within(library: &Library, name: &CStr, version: Option<&CStr>) -> Option<usize> {
    let first = library.symbol(name)?;
    if fits(first, name, version) { Some(first) } else { library.versioned_symbol(name, version?) }
}

/// A definition among the dependencies of `module`, or of a library that needs it.
pub fn local(module: Module, name: &CStr, version: Option<&CStr>) -> Option<usize> {
    if startup::module_at(module.start).is_some() {
        return None;
    }
    let library = Library::containing(module.start)?;
    within(&library, name, version)
        .or_else(|| dependants(library).iter().find_map(|it| within(it, name, version)))
}

/// A function in any library that was loaded after the start, or in the global scope.
pub fn anywhere(name: &CStr) -> Option<usize> {
    let is_function = |found: &usize| !loader::is_variable(*found, name);
    let in_library = |library: &Library| library.symbol(name).filter(is_function);
    loader::next(name)
        .filter(is_function)
        .or_else(|| in_library(&Library::driver()?))
        .or_else(|| Library::late().iter().find_map(in_library))
}

/// The library, and those that need it directly or through others.
fn dependants(library: Library) -> Vec<Library> {
    let with_module = |library: Library| Some((library.module()?, library));
    let mut others: Vec<_> = Library::late().into_iter().filter_map(with_module).collect();
    let mut found: Vec<_> = with_module(library).into_iter().collect();
    let mut visited = 0;
    while let Some((module, library)) = found.get(visited) {
        let path = library.path();
        let is_its_name = |name: &CStr| loaded::is_called(module, &path, name);
        let direct: Vec<_> =
            others.extract_if(.., |(other, _)| other.needed().any(is_its_name)).collect();
        found.extend(direct);
        visited += 1;
    }
    found.into_iter().map(|(_, library)| library).collect()
}

/// The loader never unloads a library to which it has bound a module from the start.
pub fn keep_as_the_loader_would(function: usize) {
    if startup::module_at(function).is_none()
        && let Some(library) = Library::containing(function)
    {
        library.keep_loaded();
    }
}
