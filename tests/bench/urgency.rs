//! Priorities of threads, and deadlines, with the emulator's default costs.

use crate::jobs::{self, Responses, median_row};
use crate::lab::*;
use crate::{Samples, time};
use std::time::Duration;

/// Without the keys, a job can take a second.
const BASELINE_JOBS: u64 = 15;

/// `order` is `THREAD time STREAM MILLISECONDS [LAUNCHES]`.
fn respond(lab: &Lab, team: &mut Program, order: &str, count: u64) -> Responses {
    let words: Vec<_> = order.split(' ').collect();
    let kernel_ms: f64 = words[3].parse().unwrap();
    let launches = words.get(4).map_or(1, |count| count.parse().unwrap());
    let start = now();
    let once = |number| {
        // The pauses vary, so that the jobs meet the other work in all of its phases.
        std::thread::sleep(Duration::from_micros(4000 + number * 137 % 3000));
        f64::from(team.ask(order)) * 1e3
    };
    let seen = Samples((0..count).map(once).collect());
    Responses::with_record(seen, lab, start, kernel_ms * launches as f64, launches)
}

/// The second policy has no `[[rule.thread]]` and no `deadline`.
fn compare(
    what: &str,
    limit_ms: f64,
    policies: [&str; 2],
    measure: impl Fn(&Lab, u64) -> Responses,
) {
    let managed = measure(&Lab::new("patched", policies[0]), jobs::count());
    let baseline = measure(&Lab::new("patched", policies[1]), BASELINE_JOBS).seen.median();
    median_row(what, &managed, &format!("{} without those keys", time(baseline)), limit_ms * 1e6);
}

fn team_with(lab: &Lab, argument: &str) -> Program {
    lab.enrol(lab.team_command().arg(argument), true)
}

pub fn of_threads() {
    let middle = rule("middle", "arg = 'middle'", "priority = 50");
    let whole = middle.clone() + &rule("team", "name = 'team'", "priority = 80");
    let split = middle + &team_rule();
    let what = "A 5 ms kernel at 50, beside a process with threads at 80 and 10, of which the \
                lower runs 100 ms kernels";
    compare(what, 7.5, [&split, &whole], |lab, count| {
        let mut team = lab.team();
        team.obey("urgent run 2 1; mapper &hog 1 100");
        respond(lab, &mut team_with(lab, "middle"), "task time 1 5", count)
    });
    let what = "5 ms of that thread at 80, beside a hog at 50 and its own process's 1 ms kernels";
    for (what, order) in [(what, "task &hog 1 200"), ("The same without the hog", "task rest")] {
        compare(what, 9.0, [&split, &whole], |lab, count| {
            let mut hog = team_with(lab, "middle");
            hog.obey(order);
            let mut team = lab.team();
            team.obey("mapper &hog 1 1 20");
            respond(lab, &mut team, "urgent time 2 0.5 10", count)
        });
    }
}

pub fn of_deadlines() {
    let policy = |soon: &str, later: &str| {
        rule("soon", "arg = 'soon'", &format!("priority = 50\n{soon}"))
            + &rule("later", "arg = 'later'", &format!("priority = 50\n{later}"))
    };
    let with_deadlines = policy("deadline = '30ms'", "deadline = '900ms'");
    let what =
        "10 ms with a deadline of 30 ms, beside an equal's 200 ms kernels with one of 900 ms";
    compare(what, 13.0, [&with_deadlines, &policy("", "")], |lab, count| {
        let mut later = team_with(lab, "later");
        later.obey("task &hog 1 200");
        respond(lab, &mut team_with(lab, "soon"), "task time 1 10", count)
    });
}
