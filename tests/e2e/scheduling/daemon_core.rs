//! The daemon runs on another core while it cannot have the one that `cpu` names.

use crate::lab::*;

/// The status names this core, the engine is pinned to it, and it does its job.
#[track_caller]
fn assert_schedules_on(lab: &Lab, core: usize) {
    await_that(&format!("the status names core {core}"), || lab.status().cpu == core);
    let engine = lab.daemon().threads_named("gpuprio-engine")[0];
    await_that("the engine is pinned", || cores_of(engine) == [core]);
    let low = lab.hog();
    let mut high = lab.puppet(70);
    lab.assert_protected(&mut high, &[&low]);
    let watcher = high.threads_named(gpuprio_core::WATCHER_NAME)[0];
    await_that("the watcher is beside it", || cores_of(watcher) == [core]);
}

#[test]
fn a_core_that_does_not_exist_gets_a_warning_and_another() {
    let lab = Lab::new("patched", "[daemon]\ncpu = 1000");
    let core = lab.status().cpu;
    assert!(cores_of(0).contains(&core));
    assert_schedules_on(&lab, core);
    lab.assert_reported("core", None);
}

#[test]
fn a_core_that_is_lost_gets_a_warning_and_another_until_it_is_back() {
    let lab = Lab::new("patched", "[daemon]\ncpu = 1");
    let cpuset = Cpuset::around(&lab, lab.daemon());
    assert_schedules_on(&lab, 1);
    assert_eq!(lab.loss_count("core"), 0);
    cpuset.allow(&[0]);
    assert_schedules_on(&lab, 0);
    cpuset.allow(&cores_of(0));
    assert_schedules_on(&lab, 1);
    lab.assert_reported("core", None);
}
