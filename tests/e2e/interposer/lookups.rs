//! Who is handed which function.

use crate::lab::*;
use gpuprio_api::status::State::{Idle, Running};

/// Runs a program with and without the library, and returns what both print.
#[track_caller]
pub fn same_either_way(lab: &Lab, program: &std::path::Path, arguments: &[&str]) -> String {
    let run = |preload| {
        finish(lab.client(program, preload).args(arguments).env("GPUPRIO_PRIORITY", "70"))
    };
    let without = run(None);
    let with = run(Some("libgpuprio.so"));
    for (expected, found) in without.1.lines().zip(with.1.lines()) {
        assert_eq!(found, expected);
    }
    assert_eq!((with.0, &with), (0, &without));
    with.1
}

#[test]
fn look_ups_fail_just_when_they_would_without_the_library() {
    let lab = Lab::new("patched", "");
    compile(&lab, "lookups", "libasks.so", &["-DPLUGIN", "-shared", "-fPIC", "-lcuda"]);
    let seen = same_either_way(&lab, &compile(&lab, "lookups", "lookups", &[]), &["libasks.so"]);
    assert!(seen.contains("default cuInit: null") && seen.contains("plugin default cuInit: found"));
}

#[test]
fn calls_give_the_same_results_with_and_without_the_library() {
    for driver in DRIVERS {
        let lab = Lab::new(driver, "");
        lab.allow_misuse();
        let seen = same_either_way(&lab, &compile(&lab, "results", "results", &["-lcuda"]), &[]);
        assert!(
            ["copied", "= 719", "= 901", "in a callback: 800"]
                .iter()
                .all(|part| seen.contains(part)),
            "{seen}"
        );
    }
}

#[test]
fn it_works_beside_another_interposer_in_either_order_even_one_that_unwinds() {
    let lab = Lab::new("patched", LONG_LINGER);
    compile(&lab, "neighbour", "libneighbour.so", &["-shared", "-fPIC"]);
    let puppet = compile(&lab, "puppet", "puppet", &["-lcuda"]);
    for order in ["libgpuprio.so:libneighbour.so", "libneighbour.so:libgpuprio.so"] {
        let mut client = lab.enrol(&mut lab.client(&puppet, Some(order)), true);
        client.obey("end-inside; run 0 1");
        assert_eq!(lab.await_state(&client, Idle).segments, 1);
        client.await_error("neighbour");
        assert_eq!(client.errors(), "neighbour\n");
    }
}

#[test]
fn a_runtime_hook_forwards_to_the_cudart_of_its_caller() {
    let lab = Lab::new("patched", LONG_LINGER);
    for version in [12, 13] {
        let runtime = format!("libcudart.so.{version}");
        let flags =
            [&format!("-DRUNTIME={version}"), &format!("-Wl,-soname,{runtime},--default-symver")];
        compile(&lab, "runtimes", &runtime, &[flags[0], flags[1], "-shared", "-fPIC", "-lcuda"]);
        compile(
            &lab,
            "runtimes",
            &format!("libuses{version}.so"),
            &["-DPLUGIN", "-shared", "-fPIC", &format!("-l:{runtime}")],
        );
    }
    let host = compile(&lab, "runtimes", "runtimes", &["-lcuda"]);
    // Even a cudart in the global scope binds only callers of its own version.
    for scope in [libc::RTLD_LOCAL, libc::RTLD_GLOBAL] {
        let mut command = lab.client(&host, Some("libgpuprio.so"));
        let mut client =
            lab.enrol(command.args(["libuses12.so", "libuses13.so", &scope.to_string()]), true);
        for (count, (plugin, version)) in (1..).zip([(0, 12), (1, 13), (0, 12)]) {
            assert_eq!(client.ask(&format!("plugin_launches {plugin} 150")), version);
            lab.await_state(&client, Running);
            assert_eq!(client.ask(&format!("plugin_waits {plugin} 0")), version);
            assert_eq!(lab.await_state(&client, Idle).segments, count);
            outwait_long_linger();
        }
    }
}
