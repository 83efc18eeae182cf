//! Look-ups in the emulated driver, and in NVIDIA's.

use super::hook_table::rows;
use crate::lab::*;
use std::collections::BTreeSet;
use std::path::Path;

#[test]
fn every_look_up_gets_the_hook_of_the_function_that_the_emulator_chose() {
    let lab = Lab::bare("generic", &[]);
    assert_look_ups_get_hooks(&lab, &lab.libraries());
}

#[test]
#[ignore = "`.ci/full driver` unpacks NVIDIA's library and runs this"]
fn so_does_every_look_up_in_nvidias_library() {
    let folder = std::env::var_os("GPUPRIO_TEST_DRIVER").expect("`.ci/full driver` sets it");
    assert_look_ups_get_hooks(&Lab::bare("generic", &[]), folder.as_ref());
}

/// `folder` has the driver's library.
fn assert_look_ups_get_hooks(lab: &Lab, folder: &Path) {
    let program = compile(lab, "resolves", "resolves", &["-lcuda"]);
    let symbols: BTreeSet<_> = rows().into_iter().map(|row| row.symbol).collect();
    let run = |preload: Option<_>| {
        let mut command = lab.command(&program);
        command.args(&symbols).args(["cuMemAlloc", "cuNothing", ""]);
        finish(command.env("LD_LIBRARY_PATH", folder).envs(preload.map(|it| ("LD_PRELOAD", it))))
    };
    let (_, expected, _) = run(None);
    let (code, found, hooked) = run(Some(lab.libraries().join("libgpuprio.so")));
    assert_eq!((code, found.lines().count()), (0, expected.lines().count()));
    for (found, expected) in found.lines().zip(expected.lines()) {
        assert_eq!(found, expected);
    }

    let answers = expected.lines().filter_map(|line| line.rsplit(' ').next());
    let to_be_hooked: Vec<_> = answers.filter(|name| symbols.contains(*name)).collect();
    println!("{} look-ups, of which {} give a hook", found.lines().count(), to_be_hooked.len());
    assert!(to_be_hooked.len() > 500);
    assert_eq!(hooked.lines().collect::<Vec<_>>(), to_be_hooked);
}
