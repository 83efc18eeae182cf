//! What kind of machine this is, and what this user may do on it.

use super::Check;
use gpuprio_lab::machine::{Release, denies_node, is_emulated, l4t_release};
use gpuprio_linux::machine::board_model;
use gpuprio_linux::{UserId, real_time_limit};

pub fn board() -> Check {
    if is_emulated() {
        return Check::ok("board", "an emulated GPU");
    }
    Check::ok("board", board_model().unwrap_or("not a Jetson".into()))
}

pub fn release() -> Check {
    let Some(release @ Release { major, minor, point }) = l4t_release() else {
        return Check::ok("release", "no L4T");
    };
    let name = format!("L4T R{major}.{minor}.{point}");
    if release.was_checked() {
        return Check::ok("release", name);
    }
    let finding = format!("{name}, whose driver's source gpuprio was not checked against");
    Check::warning("release", finding, "Run `gpuprio selftest` before you rely on it.")
}

fn allowed_priorities() -> String {
    if UserId::current().is_root() {
        "root may ask for any priority".into()
    } else {
        format!("RLIMIT_RTPRIO is {}; a higher priority takes a rule", real_time_limit())
    }
}

pub fn permissions(has_daemon: bool) -> Vec<Check> {
    let mut checks = Vec::new();
    if denies_node("tsg") {
        let advice = "Add the user to the group `video`.";
        checks.push(Check::problem("permissions", "this user may not open the GPU", advice));
    }
    if !has_daemon && denies_node("sched") {
        let finding = "this user may not open the sched node, so the patch cannot be probed";
        let advice = "Run this as root, or start the daemon.";
        checks.push(Check::warning("permissions", finding, advice));
    }
    if checks.is_empty() {
        checks.push(Check::ok("permissions", allowed_priorities()));
    }
    checks
}
