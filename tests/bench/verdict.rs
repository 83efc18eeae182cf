//! What `analyze` and `verify` cost, and how soon `verify` notices a departure.

use crate::footprint::load;
use crate::lab::*;
use crate::{Samples, limit_row, row};
use gpuprio_analysis::{Platform, Segment};
use gpuprio_experiments::Parameters;
use std::time::{Duration, Instant};

/// A schedulable set on seven cores, in which each GPU segment has 40 launches.
fn seventy_tasks() -> String {
    let parameters = Parameters {
        cores: 7,
        tasks_per_core: 10..=10,
        utilisation: 0.1..=0.1,
        ..Parameters::default()
    };
    let mut set = parameters.generate(1);
    set.platform = Platform::USUAL;
    set.epsilon = Duration::from_micros(50);
    set.linger = Duration::from_micros(100);
    for task in &mut set.tasks {
        for segment in &mut task.segments {
            if let Segment::Gpu { launches, misc, gap, .. } = segment {
                *launches = 40;
                *gap = Some(*misc / 39);
            }
        }
    }
    gpuprio_taskset::write::file(&set)
}

fn analysis(lab: &Lab) {
    lab.room.write("large.toml", seventy_tasks());
    let time = |_| {
        let start = Instant::now();
        let mut analyze = lab.gpuprio("analyze large.toml --assign");
        // The set is for another machine than the daemon's.
        succeed(analyze.env("GPUPRIO_SOCKET", "/nonexistent"));
        start.elapsed().as_nanos() as f64
    };
    let times = Samples((0..5).map(time).collect());
    limit_row("`analyze --assign` of 70 tasks, with their headroom", times.median(), "", 5e8);
}

fn verification(lab: &Lab) {
    let file = repository("tests/robots/jitter.toml");
    let _robot = Program::spawn(lab.gpuprio("demo --load --seconds 120 --tasks").arg(&file));
    lab.await_status("the tasks run", |status| status.processes.iter().any(|it| it.segments > 3));
    let start_verify = || Program::spawn(lab.gpuprio("verify").arg(&file));
    let verify = start_verify();
    pause(1000);
    let percent = std::thread::scope(|scope| {
        let measuring = scope.spawn(|| load(verify.pid, 20_000));
        // Each sleep makes two context switches.
        while !measuring.is_finished() {
            std::thread::sleep(std::time::Duration::from_micros(900));
        }
        measuring.join().unwrap()
    });
    let what = "`verify`, beside two tasks and 2,000 context switches a second";
    row(what, &format!("{percent:.1}% of a core"), "", "< 2%", percent < 2.0);
    drop(verify);

    let delay = |turn: u64| {
        let mut verify = start_verify();
        pause(1000 + 130 * turn);
        let start = Instant::now();
        succeed(&mut lab.gpuprio("set planner 5"));
        assert_eq!(verify.wait().code(), Some(1));
        let delay = start.elapsed().as_nanos() as f64;
        succeed(&mut lab.gpuprio("set planner default"));
        delay
    };
    let delays = Samples((0..6).map(delay).collect());
    limit_row(
        "From a changed priority until it says so, worst of 6",
        delays.percentile(100),
        "",
        2e9,
    );
}

pub fn measure() {
    let lab = Lab::new("patched", "");
    analysis(&lab);
    verification(&lab);
}
