//! Real PyTorch. `tests/run bench` installs it.

use crate::jobs::{self, BASELINE_JOBS, Responses, median_row};
use crate::lab::*;
use crate::{Samples, row, time};
use nix::sys::signal::Signal;
use std::process::Command;
use std::time::Duration;

const AT_70: [&str; 2] = ["LD_PRELOAD=libgpuprio.so", "GPUPRIO_PRIORITY=70"];

/// Starts `tests/frameworks/timed.py` behind `env`, and waits until it is ready for a line.
fn start(env: &mut Command, job: &str, jobs: u64, phase: f64) -> Program {
    env.arg(test_tool("frameworks/bare/bin/python")).arg(repository("tests/frameworks/timed.py"));
    let mut client = Program::spawn(env.args([job, &jobs.to_string(), &phase.to_string()]));
    assert_eq!(client.line(), "ready");
    client
}

fn responses_of(client: &mut Program) -> Samples {
    let line = client.line_within(PATIENCE + Duration::from_secs(jobs::count()));
    client.wait();
    Samples(line.split(' ').map(|nanos| nanos.parse().unwrap()).collect())
}

fn inference(lab: &Lab, jobs: u64, variables: &[&str]) -> Responses {
    const LAUNCHES: usize = 20;
    let mut client = start(lab.command("env").args(variables), "inference", jobs, 0.0);
    client.send("go");
    let seen = responses_of(&mut client);
    let kernels = lab.kernels(&client);
    let of_jobs = kernels.rchunks_exact(LAUNCHES).take(jobs as usize);
    let recorded = of_jobs.map(|job| (job[LAUNCHES - 1].end - job[0].submitted) as f64);
    Responses { seen, recorded: Samples(recorded.collect()) }
}

pub fn beside_three_hogs() {
    let mut lab = Lab::new("patched", "");
    let alone = inference(&lab, BASELINE_JOBS, &[]).seen.median();
    let _hogs = [(); 3].map(|()| {
        let mut training = lab.framework_python("bare", "examples/1-pytorch/training.py");
        let mut hog = Program::spawn(&mut training);
        hog.line();
        hog
    });
    let managed = inference(&lab, jobs::count(), &AT_70);
    lab.end_daemon(Signal::SIGTERM);
    let unmanaged = inference(&lab, BASELINE_JOBS, &[]).seen.median();
    let baseline = format!("{} alone, {} unmanaged", time(alone), time(unmanaged));
    let what = "PyTorch: ten linear layers beside three PyTorch programs that train";
    median_row(what, &managed, &baseline, alone + 1.2e6);
}

/// The machine drifts by more than 1% from one run to the next. So each of the three has a
/// GPU of its own, and they take turns job by job.
pub fn with_no_other_program() {
    let _room = Room::new();
    let kinds: [(&[&str], &[&str]); 3] =
        [(&["--no-daemon"], &[]), (&["--no-daemon"], &AT_70), (&[], &AT_70)];
    let mut phase = 0.0;
    let mut clients = kinds.map(|(options, variables)| {
        let mut emulate = Command::new(binary("gpuprio"));
        emulate.arg("emulate").args(options).args(["--", "env"]).args(variables);
        phase += 1.0 / 3.0;
        start(&mut emulate, "small", jobs::count(), phase)
    });
    for client in &mut clients {
        client.send("go");
    }
    let [plain, unmanaged, managed] = clients.each_mut().map(|it| responses_of(it).median());
    for (what, measured) in [
        ("A PyTorch job of 200 kernels of 20 µs, with no other program", managed),
        ("The same with the interposer, but no daemon", unmanaged),
    ] {
        let cost = 100.0 * (measured / plain - 1.0);
        let figure = format!("{} ({cost:+.1}%)", time(measured));
        row(what, &figure, &format!("{} without gpuprio", time(plain)), "< +1%", cost < 1.0);
    }
}
