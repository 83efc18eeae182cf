//! Look-ups in the emulated driver or, if `GPUPRIO_TEST_DRIVER` names its folder, in NVIDIA's.

use super::hook_table::rows;
use crate::lab::*;
use std::collections::BTreeSet;

#[test]
fn every_look_up_gets_the_hook_of_the_function_that_the_driver_chose() {
    let lab = Lab::bare("generic", &[]);
    let program = compile(&lab, "resolves", "resolves", &["-lcuda"]);
    let folder = std::env::var_os("GPUPRIO_TEST_DRIVER").map_or(lab.libraries(), Into::into);
    let symbols: BTreeSet<_> = rows().into_iter().map(|row| row.symbol).collect();
    let run = |preload: Option<_>| {
        let mut command = lab.command(&program);
        command.args(&symbols).args(["cuMemAlloc", "cuNothing", ""]);
        finish(command.env("LD_LIBRARY_PATH", &folder).envs(preload.map(|it| ("LD_PRELOAD", it))))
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
