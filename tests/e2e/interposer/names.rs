//! CUDA's names, where they mean something other than a call of CUDA.

use super::lookups::same_either_way;
use crate::lab::*;

/// How a program may be built, each with a name for it.
const PROGRAMS: [(&str, &[&str]); 3] = [
    ("lazy", &["-fPIE", "-pie", "-Wl,-z,lazy"]),
    ("now", &["-fPIE", "-pie", "-Wl,-z,now"]),
    ("fixed", &["-fPIC", "-no-pie"]),
];

fn library(lab: &Lab, name: &str, flags: &[&str]) {
    let soname = format!("-Wl,-soname,{name},--no-as-needed");
    compile(lab, "names", name, &[&["-shared", "-fPIC", &soname], flags].concat());
}

/// Builds a program, and returns what it prints either way.
#[track_caller]
fn play(lab: &Lab, name: &str, flags: &[&str], arguments: &[&str]) -> String {
    let search = format!("-Wl,--no-as-needed,-rpath-link,{}", lab.room.path("").display());
    let flags = [&["-DPROGRAM", &search], flags].concat();
    same_either_way(lab, &compile(lab, "names", &format!("names-{name}"), &flags), arguments)
}

/// What a program without CUDA prints while it loads these libraries.
#[track_caller]
fn load(lab: &Lab, arguments: &[&str]) -> String {
    play(lab, "plain", &[], arguments)
}

/// `libold.so` has `cuInit`, and only `libnew.so` has `cuLaunchKernelEx`.
fn lab_with_drivers() -> Lab {
    let lab = Lab::bare("generic", &[]);
    library(&lab, "libold.so", &["-DOLD_DRIVER", "-Wl,-Bsymbolic"]);
    library(&lab, "libnew.so", &["-DNEW_DRIVER"]);
    lab
}

fn lab_with_pointers() -> Lab {
    let lab = lab_with_drivers();
    library(&lab, "libpointers.so", &["-DPOINTERS"]);
    library(&lab, "libpointed.so", &["-DUSES_POINTERS", "-lpointers"]);
    lab
}

const ONLY_INIT: &str = "111 000 000 0 early 1, protected\n";
const POINTERS_WORK: &str = "3 4 3 1 1 1\n";

#[test]
fn a_weak_reference_from_the_start_is_null_unless_a_library_from_the_start_has_it() {
    let lab = lab_with_drivers();
    for (name, flags) in PROGRAMS {
        let flags = [flags, &["-DWEAK", "-lold"]].concat();
        let seen = play(&lab, &format!("weak-{name}"), &flags, &["global", "libnew.so", "again"]);
        assert_eq!(seen, ONLY_INIT.repeat(2), "{name}");
    }
    library(&lab, "libweak.so", &["-DWEAK", "-lold"]);
    assert_eq!(play(&lab, "weak-library", &["-lweak"], &[]), ONLY_INIT);
}

#[test]
fn a_weak_reference_of_a_plugin_finds_only_what_is_in_its_scope() {
    let lab = lab_with_drivers();
    library(&lab, "libweak.so", &["-DWEAK", "-lold"]);
    library(&lab, "libweak-and-new.so", &["-lweak", "-lnew"]);
    let both = "111 211 000 0 early 2, protected\n";
    assert_eq!(load(&lab, &["libweak.so"]), ONLY_INIT);
    assert_eq!(load(&lab, &["libnew.so", "libweak.so"]), ONLY_INIT);
    assert_eq!(load(&lab, &["global", "libnew.so", "libweak.so"]), both);
    assert_eq!(load(&lab, &["libweak-and-new.so"]), both);
}

#[test]
fn a_plugin_that_needs_a_missing_function_is_refused_until_a_library_has_it() {
    let lab = lab_with_drivers();
    library(&lab, "libneeds.so", &["-DNEEDS", "-lold"]);
    let arguments = ["libneeds.so", "global", "libnew.so", "libneeds.so"];
    let expected = "libneeds.so: undefined symbol: cuLaunchKernelEx\nlaunched 2\n";
    assert_eq!(load(&lab, &arguments), expected);
    assert_eq!(play(&lab, "old", &["-lold"], &arguments), expected);
}

#[test]
fn a_function_that_was_missing_once_is_hooked_when_it_comes() {
    let lab = lab_with_drivers();
    library(&lab, "libneeds.so", &["-DNEEDS", "-lold"]);
    library(&lab, "libneeds-new.so", &["-DNEEDS", "-fno-plt", "-lnew"]);
    let program = compile(&lab, "names", "names-hooked", &["-DPROGRAM"]);
    let mut command = lab.client(&program, Some("libgpuprio.so"));
    command.args(["libneeds.so", "libneeds-new.so"]).env("LD_DEBUG", "bindings");
    let (_, seen, log) = finish(&mut command);
    assert_eq!(seen, "libneeds.so: undefined symbol: cuLaunchKernelEx\nlaunched 2\n");
    let is_its_binding =
        |line: &&str| line.contains("libneeds-new.so [0] to") && line.contains("cuLaunchKernelEx");
    assert!(log.lines().find(is_its_binding).unwrap().contains("libgpuprio.so"));
}

#[test]
fn variables_from_the_start_keep_their_names() {
    let lab = lab_with_pointers();
    // Code that is not position-independent has the loader copy the variables.
    let copying = ("copying", &["-fno-pic", "-no-pie"][..]);
    for (name, flags) in PROGRAMS.into_iter().chain([copying]) {
        let flags = [flags, &["-DUSES_POINTERS", "-lpointers"]].concat();
        let seen = play(&lab, &format!("pointers-{name}"), &flags, &["libold.so", "libpointed.so"]);
        assert_eq!(seen, POINTERS_WORK.repeat(2), "{name}");
    }
    assert_eq!(play(&lab, "pointed", &["-lpointed"], &[]), POINTERS_WORK);
}

#[test]
fn variables_of_a_plugin_keep_their_names() {
    let lab = lab_with_pointers();
    library(&lab, "libunlinked.so", &["-DUSES_POINTERS"]);
    for arguments in [
        &["libpointed.so"][..],
        &["lazy", "libold.so", "libpointed.so"],
        &["global", "libpointed.so"],
        &["global", "libpointers.so", "libunlinked.so"],
    ] {
        assert_eq!(load(&lab, arguments), POINTERS_WORK, "{arguments:?}");
    }
}

#[test]
fn a_library_calls_its_own_function_whatever_its_name() {
    let lab = Lab::bare("generic", &[]);
    library(&lab, "libprivate.so", &["-DPRIVATE"]);
    assert_eq!(play(&lab, "private", &["-lprivate"], &[]), "555.5\n");
    assert_eq!(load(&lab, &["libprivate.so"]), "555.5\n");
}

#[test]
fn the_address_of_a_function_leads_to_its_library() {
    let lab = lab_with_drivers();
    for version in [31, 32] {
        let flags = [&format!("-DRUNTIME={version}"), "-Wl,--default-symver"];
        library(&lab, &format!("libruntime{version}.so"), &flags);
        let flags = ["-DLOCATES", "-lold", &format!("-lruntime{version}")];
        library(&lab, &format!("liblocates{version}.so"), &flags);
    }
    let places = |version| {
        let runtime = format!("libruntime{version}.so");
        "libold.so libold.so cuInit 1\n".repeat(2)
            + &format!("{runtime} {runtime} cudaDeviceSynchronize 1\n")
            + "libc.so.6 libc.so.6 dlopen 1\n"
    };
    let both = places(31) + &places(32);
    assert_eq!(load(&lab, &["liblocates31.so", "liblocates32.so"]), both);
    assert_eq!(play(&lab, "locates", &["-llocates31"], &["liblocates32.so"]), both);
}
