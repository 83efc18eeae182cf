//! What tasks get out of it, with the emulator's default costs.

use crate::lab::*;
use crate::{Samples, limit_row, row, sample, time};
use std::process::Command;
use std::time::Instant;

/// `tests/clients/periodic.c`. With a priority it has the interposer and asks for that.
fn periodic(lab: &Lab, arguments: &str, priority: Option<u8>) -> Command {
    let mut command = lab.client(
        &compile(lab, "periodic", "periodic", &["-lcuda"]),
        priority.map(|_| "libgpuprio.so"),
    );
    command
        .args(arguments.split(' '))
        .envs(priority.map(|level| ("GPUPRIO_PRIORITY", level.to_string())));
    command
}

/// Three hogs. `respond` gives the median response, first with a daemon and then without.
fn compare(what: &str, driver: &'static str, limit_ms: f64, respond: impl Fn(&Lab) -> f64) {
    let policy = "[[rule]]\nmatch = { script = 'bindings_client.py' }\npriority = 70";
    let mut lab = Lab::bare(driver, &["--cold"]).serving(policy);
    let _hogs = [(); 3].map(|()| {
        let mut hog = lab.background();
        hog.obey(if driver == "generic" { "hog 0 1" } else { "hog 0 200" });
        hog
    });
    let managed = respond(&lab);
    lab.daemon.take().unwrap().signal(nix::sys::signal::Signal::SIGTERM);
    pause(1000);
    limit_row(
        what,
        managed,
        &format!("{} without the daemon", time(respond(&lab))),
        limit_ms * 1e6,
    );
}

pub fn beside_hogs() {
    let task = |arguments, priority| {
        move |lab: &Lab| sample::<1>(&mut periodic(lab, arguments, priority))[0].median()
    };
    let short = task("0 5 47 60 0 0", Some(70));
    compare("`nvgpu`: a 5 ms kernel beside three hogs with 200 ms kernels", "patched", 7.0, short);
    compare("The same from Python, with `cuda-bindings` and a rule", "patched", 7.0, |lab| {
        let mut command = lab.command(test_tool("python/bin/python"));
        command
            .arg(repository("tests/clients/bindings_client.py"))
            .env("LD_PRELOAD", "libgpuprio.so");
        let mut client = lab.enrol(&mut command, true);
        let mut respond = || {
            pause(40);
            let start = Instant::now();
            client.obey("5");
            start.elapsed().as_nanos() as f64
        };
        Samples((0..60).map(|_| respond()).collect()).median()
    });
    compare("`nvgpu-stock`: the same kernel and hogs", "stock", 9.0, short);
    compare("`nvidia`: the same kernel and hogs", "open", 9.0, short);
    let gated = task("0 20 127 30 0 0", Some(70));
    let polled = task("0 20 127 30 50 1", None);
    compare(
        "`gate`: a 20 ms kernel beside three preloaded hogs with 1 ms kernels",
        "generic",
        27.0,
        gated,
    );
    compare(
        "Polled: a spinning 20 ms job without the interposer, beside three hogs",
        "patched",
        24.0,
        polled,
    );
}

pub fn of_the_demo() {
    let lab = Lab::new("patched", "");
    let [alone] = sample(&mut periodic(&lab, "1 10 100 200 70 0", None));
    let report = succeed(Command::new(GPUPRIO).args(["demo", "--seconds", "40", "--json"]));
    let top = &serde_json::from_str::<serde_json::Value>(&report).unwrap()["tasks"][0];
    for (what, key, percent, allowed) in [
        ("The demo's top task, median", "median_us", 50, 1e6),
        ("The same, p99", "p99_us", 99, 2e6),
    ] {
        let [managed, unmanaged] =
            ["managed", "unmanaged"].map(|run| top[run][key].as_f64().unwrap() * 1e3);
        let baseline =
            format!("{} alone, {} unmanaged", time(alone.percentile(percent)), time(unmanaged));
        limit_row(what, managed, &baseline, alone.percentile(percent) + allowed);
    }
}

pub fn throughput() {
    let mut lab = Lab::bare("patched", &[]);
    lab.room.write("policy.toml", "");
    let mut rates = [Samples::default(), Samples::default()];
    for turn in 0..20 {
        let is_managed = turn % 2 == 1;
        if is_managed {
            lab.start_daemon();
        }
        let [responses] = sample(&mut periodic(&lab, "0 1 0 500 0 0", is_managed.then_some(0)));
        rates[turn % 2].0.push(1e9 * responses.0.len() as f64 / responses.0.iter().sum::<f64>());
        lab.daemon = None;
    }
    let [unmanaged, managed] = rates.map(|rates| rates.median());
    let measured = format!("{managed:.0}/s ({:.1}%)", 100.0 * managed / unmanaged);
    let what = "Best-effort throughput, 1 ms kernels with a wait after each";
    row(what, &measured, &format!("{unmanaged:.0}/s"), "≥ 99%", managed >= 0.99 * unmanaged);
}

pub fn profile() {
    let lab = Lab::new("patched", "");
    let mut worst = [0f64; 3];
    for (task, (_, period, gpu)) in profile_of_the_demo(&lab, 10).1.iter().zip(DEMO) {
        let errors =
            [Some(task.period / period), task.gpu.map(|g| g.0 / gpu), task.gpu.map(|g| g.1 / gpu)];
        worst
            .iter_mut()
            .zip(errors)
            .for_each(|(all, one)| *all = all.max(one.map_or(0.0, |e| (e - 1.0).abs())));
    }
    let names = [
        "`profile` on the demo: error of the periods",
        "Of the longest GPU times",
        "Of their medians",
    ];
    for ((what, error), limit) in names.into_iter().zip(worst).zip([2.0, 10.0, 10.0]) {
        row(
            what,
            &format!("at most {:.2}%", 100.0 * error),
            "",
            &format!("≤ {limit}%"),
            100.0 * error <= limit,
        );
    }
}
