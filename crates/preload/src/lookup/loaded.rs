//! The modules as they are in the middle of a `dlopen`, for the thread that is in it.
//! Nothing here opens a library, which would run its constructors out of turn.

use super::elf::{Segments, Tables};
use super::loader::Object;
use std::ffi::CStr;

fn objects() -> impl Iterator<Item = Object> {
    Object::all().filter(|object| object.tables().dynamic != 0)
}

/// In the order of their loading.
pub fn modules() -> impl Iterator<Item = Tables> {
    objects().map(|object| object.tables())
}

/// How many the process has ever loaded.
pub fn ever() -> usize {
    let mut count = 0;
    Segments::find(|_, loads| {
        count = loads;
        true
    });
    count
}

/// Linkers put code before the dynamic section. `dladdr` would read every symbol.
pub fn module_with_code(address: usize) -> Option<Tables> {
    let around = modules().filter(|module| {
        address.wrapping_sub(module.base) < module.dynamic.wrapping_sub(module.base)
    });
    around.min_by_key(|module| module.dynamic)
}

/// Whether a module that is linked against `name` means this one.
pub fn is_called(module: &Tables, path: &CStr, name: &CStr) -> bool {
    fn file_name(path: &CStr) -> &[u8] {
        path.to_bytes().rsplit(|byte| *byte == b'/').next().unwrap_or_default()
    }
    module.soname() == Some(name) || file_name(name) == file_name(path)
}

/// The library whose `dlopen` has brought `module`, and all that it needs, in the order
/// in which the loader searches them. `None` if one of them cannot be told by its name.
pub fn opened_with(module: Tables) -> Option<Vec<Tables>> {
    let means = |name: &CStr, object: &Object| is_called(&object.tables(), object.name(), name);
    // A module is loaded by the first that needs it, which comes before it.
    let loader_of = |object: Object| {
        let mut earlier = objects().take_while(|other| *other != object);
        earlier.find(|other| other.tables().needed().any(|name| means(name, &object)))
    };
    let mut root = objects().find(|object| object.tables() == module)?;
    while let Some(loader) = loader_of(root) {
        root = loader;
    }
    let mut group = vec![root.tables()];
    let mut visited = 0;
    while let Some(&member) = group.get(visited) {
        for name in member.needed() {
            let needed = objects().find(|object| means(name, object))?.tables();
            if !group.contains(&needed) {
                group.push(needed);
            }
        }
        visited += 1;
    }
    Some(group)
}
