//! One half of gpuprio beside the other half of another version. `GPUPRIO_TEST_RELEASED` names
//! a folder with the released `gpupriod` and `libgpuprio.so`, as `.ci/full released` makes it.

use crate::lab::*;
use gpuprio_api::status::State::Parked;
use nix::sys::signal::Signal;
use std::path::PathBuf;

fn released(file: &str) -> PathBuf {
    let folder = std::env::var_os("GPUPRIO_TEST_RELEASED").expect("`.ci/full released` sets it");
    PathBuf::from(folder).join(file)
}

#[test]
#[ignore = "`.ci/full released` builds the released programs and runs this"]
fn the_released_interposer_works_with_this_daemon() {
    let policy = rule("old", "arg = 'old'", "priority = 70\ndeadline = '1ms'")
        + &thread_rule("urgent", "priority = 80");
    for driver in DRIVERS {
        let lab = Lab::new(driver, &policy);
        let library = released("libgpuprio.so");
        let mut command = lab.puppet_named("puppet", true);
        command.env("LD_PRELOAD", library);
        let mut low = lab.enrol(&mut command, true);
        let mut high = lab.enrol(command.arg("old"), true);
        lab.assert_held_back(&mut high, &mut low);
        lab.assert_held_back(&mut lab.puppet(75), &mut high);
        assert!(lab.listed(&high).deadline_misses > 0);
        lab.await_loss("threads", Some(high.pid));
    }
}

#[test]
#[ignore = "`.ci/full released` builds the released programs and runs this"]
fn this_interposer_works_with_the_released_daemon_and_then_with_its_successor() {
    for driver in DRIVERS {
        let mut lab = Lab::bare(driver, &[]);
        let policy = lab.room.write("policy.toml", rule("team", "name = 'team'", "priority = 70"));
        let daemon = released("gpupriod");
        lab.start_daemon_with(lab.command(daemon).arg("--config").arg(policy));
        let mut low = lab.background();
        let mut team = lab.team();
        lab.assert_held_back(&mut lab.puppet(70), &mut low);
        team.obey("urgent ask 0 90; urgent block 1");
        lab.await_state(&low, Parked);
        team.obey("urgent unblock; mapper run 2 1; urgent ask 0 -1");
        lab.assert_free(&low);

        lab.end_daemon(Signal::SIGTERM);
        let lab = lab.serving(&team_rule());
        let middle = lab.puppet(50);
        team.obey("mapper run 2 1");
        lab.await_process(&team, "has joined", |process| process.interposed);
        team.obey("urgent block 1");
        lab.await_state(&middle, Parked);
    }
}
