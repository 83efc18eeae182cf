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
fn the_released_interposer_keeps_its_priority_and_is_named_as_one_to_restart() {
    for driver in DRIVERS {
        let lab = Lab::new(driver, "");
        let mut command = lab.puppet_named("puppet", true);
        command.env("LD_PRELOAD", released("libgpuprio.so")).env("GPUPRIO_PRIORITY", "70");
        let mut old = lab.enrol(&mut command, true);
        lab.await_process(&old, "is outdated", |it| it.outdated && it.priority == 70);
        lab.await_loss("version", Some(old.pid));
        old.obey("run 2 1");
        for command in ["status", "doctor"] {
            let output = lab.gpuprio(command).output().unwrap().stdout;
            assert!(String::from_utf8(output).unwrap().contains("restart"), "{command}");
        }
        if driver != "generic" {
            let low = lab.background();
            old.obey("burn 0 2000");
            lab.await_state(&low, Parked);
        }
    }
}

#[test]
#[ignore = "`.ci/full released` builds the released programs and runs this"]
fn this_interposer_runs_on_under_the_released_daemon_and_joins_its_successor() {
    for driver in DRIVERS {
        let mut lab = Lab::bare(driver, &[]);
        let policy = lab.room.write("policy.toml", rule("team", "name = 'team'", "priority = 70"));
        let daemon = released("gpupriod");
        lab.start_daemon_with(lab.command(daemon).arg("--config").arg(policy));
        let mut team = lab.enrol(&mut lab.team_command(), false);
        team.obey("mapper run 2 1");
        assert!(lab.status().processes.iter().all(|process| !process.interposed));

        lab.end_daemon(Signal::SIGTERM);
        let lab = lab.serving(&team_rule());
        let middle = lab.puppet(50);
        team.obey("mapper run 2 1");
        lab.await_process(&team, "has joined", |process| process.interposed);
        team.obey("urgent block 1");
        lab.await_state(&middle, Parked);
    }
}
