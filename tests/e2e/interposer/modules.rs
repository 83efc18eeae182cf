//! Calls beside other threads in the loader, and among libraries that come and go.

use super::lookups::same_either_way;
use crate::lab::*;

fn library(lab: &Lab, name: &str, flags: &[&str]) {
    let soname = format!("-Wl,-soname,{name},--no-as-needed");
    compile(lab, "modules", name, &[&["-shared", "-fPIC", &soname], flags].concat());
}

/// The program is linked against runtime 21, and `libuser22.so` against runtime 22.
fn play(arguments: &[&str]) -> String {
    let lab = Lab::new("patched", "");
    library(&lab, "libruntime21.so", &["-DRUNTIME=21", "-Wl,--default-symver"]);
    library(&lab, "libruntime22.so", &["-DRUNTIME=22", "-Wl,--default-symver"]);
    library(&lab, "libruntime23.so", &["-DRUNTIME=23", "-Wl,--default-symver,--hash-style=sysv"]);
    library(&lab, "libuser22.so", &["-DUSER", "-lruntime22"]);
    library(&lab, "libuser23.so", &["-DUSER", "-lruntime23", "-Wl,--hash-style=sysv"]);
    library(&lab, "libfake1.so", &["-DDRIVER=1"]);
    library(&lab, "libfake2.so", &["-DDRIVER=2"]);
    library(&lab, "libstub.so", &["-DSTUB"]);
    library(&lab, "libhelper.so", &["-DHELPER"]);
    library(&lab, "libhelped.so", &["-DEMPTY", "-lhelper", "-lfake2"]);
    library(&lab, "libempty.so", &["-DEMPTY"]);
    library(&lab, "libholds.so", &["-DCONSTRUCTOR"]);
    library(&lab, "libopener.so", &["-DOPENER", "-Wl,-rpath,$ORIGIN/private"]);
    std::fs::create_dir(lab.room.path("private")).unwrap();
    std::fs::copy(lab.room.path("libempty.so"), lab.room.path("private/libhidden.so")).unwrap();
    let program = compile(&lab, "modules", "modules", &["-rdynamic", "-lruntime21"]);
    same_either_way(&lab, &program, arguments)
}

#[test]
fn a_call_returns_while_another_thread_is_inside_a_constructor() {
    assert_eq!(play(&["constructor"]), "122 21 122 122 ");
}

#[test]
fn a_call_returns_while_another_thread_lists_the_libraries() {
    assert_eq!(play(&["visit"]), "122 21 122 122 ");
}

#[test]
fn a_library_in_the_place_of_an_unloaded_one_gets_its_own_runtime() {
    let seen = play(&["first", "libuser22.so", "libuser23.so", "libuser22.so"]);
    assert_eq!(seen, "122 122 123 123 122 122 ");
}

#[test]
fn drivers_unload_and_the_last_of_many_is_still_hooked() {
    assert_eq!(play(&["drivers"]), "0 unhooked, 0 wrong");
}

#[test]
fn a_stub_that_loads_the_driver_is_called_once_for_each_call() {
    assert_eq!(play(&["first", "libstub.so"]), "111 111 ");
}

#[test]
fn a_dependency_finds_what_its_plugin_links() {
    assert_eq!(play(&["first", "libhelped.so"]), "102 102 ");
}

#[test]
fn dlopen_and_dlmopen_search_the_folders_of_their_caller() {
    assert_eq!(play(&["first", "libopener.so"]), "1 1 ");
    assert_eq!(play(&["second", "libopener.so"]), "1 1 ");
}
