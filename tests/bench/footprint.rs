//! What gpuprio costs while it has little to do.

use crate::jobs::{self, KERNEL};
use crate::lab::*;
use crate::overhead::probe;
use crate::{Samples, ratio_row, row, sample};
use nix::sys::signal::{Signal, kill};
use procfs::process::{Process, Task};
use std::collections::BTreeMap;
use std::process::Command;
use std::time::{Duration, Instant};

/// What threads have used.
#[derive(Clone, Copy, Default)]
struct Usage {
    nanos: u64,
    wake_ups: u64,
}

/// Of each thread whose name begins with `name`. One that ends meanwhile is left out.
fn usage_so_far(pid: i32, name: &str) -> BTreeMap<i32, Usage> {
    let read = |thread: Task| {
        let status = thread.status().ok().filter(|status| status.name.starts_with(name))?;
        let nanos = thread.schedstat().ok()?.sum_exec_runtime;
        Some((thread.tid, Usage { nanos, wake_ups: status.voluntary_ctxt_switches? }))
    };
    Process::new(pid).unwrap().tasks().unwrap().flatten().filter_map(read).collect()
}

/// Over `milliseconds`, of the threads whose name begins with `name`.
fn usage(pid: i32, name: &str, milliseconds: u64) -> Usage {
    let before = usage_so_far(pid, name);
    pause(milliseconds);
    let after = usage_so_far(pid, name);
    assert!(!after.is_empty(), "there is no thread {name:?}");
    let mut total = Usage::default();
    for (thread, now) in after {
        let earlier = before.get(&thread).copied().unwrap_or_default();
        total.nanos += now.nanos - earlier.nanos;
        total.wake_ups += now.wake_ups - earlier.wake_ups;
    }
    total
}

/// The percentage of a core that a process takes, with its threads that come and go.
pub fn load(pid: i32, milliseconds: u64) -> f64 {
    let clock = nix::time::clock_getcpuclockid(nix::unistd::Pid::from_raw(pid)).unwrap();
    let used = || Duration::from(clock.now().unwrap());
    let start = Instant::now();
    let before = used();
    pause(milliseconds);
    100.0 * (used() - before).div_duration_f64(start.elapsed())
}

pub fn polling() {
    let lab = Lab::new("patched", "");
    let mut client = lab.plain_puppet();
    for _ in 0..19 {
        client.obey("thread-at 0 50");
    }
    let mut ours = Samples::default();
    let mut bare = Samples::default();
    for _ in 0..5 {
        succeed(&mut lab.gpuprio(&format!("set {} 50", client.pid)));
        let poller = usage(lab.daemon().pid, "gpuprio-poller", 1000);
        ours.0.push(poller.nanos as f64 / poller.wake_ups as f64);
        succeed(&mut lab.gpuprio(&format!("set {} 0", client.pid)));
        let [pass] = sample(&mut probe(&lab, &["polling", &client.pid.to_string(), "1000"], false));
        bare.0.extend(pass.0);
    }
    ratio_row("One polling pass over 20 threads", ours.median(), bare.median(), 1.3);
}

pub fn idle_polled_process() {
    let lab = Lab::new("patched", &rule("all", "user = 0", "priority = 50"));
    let mut client = lab.plain_puppet();
    for _ in 0..99 {
        client.obey("thread-at 0 0");
    }
    lab.await_process(&client, "is polled", |process| process.polled);
    pause(500);
    let percent = Samples((0..5).map(|_| load(lab.daemon().pid, 1000)).collect()).median();
    let what = "The daemon, beside an idle polled process with 100 threads";
    row(what, &format!("{percent:.1}% of a core"), "", "< 5%", percent < 5.0);
}

pub fn idle_crowd() {
    let lab = Lab::new("patched", "");
    let mut client = lab.hostile(NOBODY);
    for _ in 0..256 {
        assert_eq!(client.join_in_child(), "welcome");
    }
    pause(500);
    let percent = Samples((0..5).map(|_| load(lab.daemon().pid, 1000)).collect()).median();
    let what = "The daemon, beside 256 idle processes of one user that have joined";
    row(what, &format!("{percent:.1}% of a core"), "", "≤ 10%", percent <= 10.0);
}

pub fn idle_daemon() {
    let lab = Lab::new("patched", "");
    let mut client = lab.puppet(70);
    client.obey("run 0 1");
    pause(1500);
    let rate = usage(lab.daemon().pid, "", 10_000).wake_ups as f64 / 10.0;
    let what = "Wake-ups of the daemon beside one idle real-time client";
    row(what, &format!("{rate:.1} a second"), "", "≤ 15", rate <= 15.0);
    drop(client);
    // The guardian is the watchdog. While it is stopped, nothing may be left.
    let guardian = nix::unistd::Pid::from_raw(lab.daemon().children()[0]);
    kill(guardian, Signal::SIGSTOP).unwrap();
    pause(6000);
    let workers = || lab.daemon().threads_named("gpuprio-worker");
    await_that("all workers but one have ended", || workers().len() <= 1);
    let wake_ups = usage(lab.daemon().pid, "", 5000).wake_ups;
    kill(guardian, Signal::SIGCONT).unwrap();
    row(
        "Those in 5 s without a client, but for the guardian's",
        &wake_ups.to_string(),
        "",
        "0",
        wake_ups == 0,
    );
    let megabytes =
        Process::new(lab.daemon().pid).unwrap().status().unwrap().vmrss.unwrap() as f64 * 1024e-6;
    row("Its resident memory", &format!("{megabytes:.1} MB"), "", "≤ 10 MB", megabytes <= 10.0);
}

pub fn watcher() {
    let lab = Lab::new("patched", "");
    let task = jobs::Task { gpu_ms: 8.0, period_ms: 10.0, ..KERNEL };
    let client = Program::spawn(&mut task.command(&lab, 3000));
    lab.await_process(&client, "is at work", |process| process.segments > 20);
    let mut ours = Samples::default();
    let mut bare = Samples::default();
    for _ in 0..5 {
        let Usage { nanos, wake_ups } = usage(client.pid, gpuprio_core::WATCHER_NAME, 1000);
        let pause = (1_000_000 / wake_ups).to_string();
        let [wake_up] = sample(&mut probe(&lab, &["polling", "0", &pause], false));
        ours.0.push(nanos as f64 / 1e7);
        bare.0.push(wake_up.median() * wake_ups as f64 / 1e7);
    }
    let baseline = format!("{:.1}% only to wake as often", bare.median());
    let measured = format!("{:.1}% of a core", ours.median());
    row(
        "The watcher, beside a task that is busy 80% of the time",
        &measured,
        &baseline,
        "≤ 3%",
        ours.median() <= 3.0,
    );
    let mut client = lab.puppet(70);
    client.obey("run 0 1");
    pause(100);
    let wake_ups = usage(client.pid, gpuprio_core::WATCHER_NAME, 2000).wake_ups;
    row("Its wake-ups in 2 s without work", &wake_ups.to_string(), "", "0", wake_ups == 0);
}

/// The median times of two commands that take turns.
fn race(mut commands: [Command; 2], rounds: usize) -> [f64; 2] {
    let mut times = [Samples::default(), Samples::default()];
    for turn in 0..2 * rounds {
        let start = Instant::now();
        assert!(commands[turn % 2].status().unwrap().success());
        times[turn % 2].0.push(start.elapsed().as_nanos() as f64);
    }
    times.map(|times| times.median())
}

pub fn start() {
    let lab = Lab::bare("generic", &[]);
    let empty = compile(&lab, "stamp", "libempty.so", &["-shared", "-fPIC", "-DEMPTY"]);
    let commands =
        [lab.room.adopt(lab.libraries().join("libgpuprio.so"), "ours.so"), empty].map(|library| {
            let mut command = Command::new("/bin/true");
            command.env_clear().env("LD_PRELOAD", library);
            command
        });
    let [ours, bare] = race(commands, 2000);
    ratio_row("Start of `/bin/true`, beside an empty library", ours, bare, 1.1);
}

pub fn rules() {
    let room = Room::new();
    let commands = [20_000, 2000].map(|count| {
        let rule =
            |n| format!("[[rule]]\nmatch = {{ name = 'program{n}', user = 7 }}\npriority = 9\n");
        let mut command = Command::new(binary("gpuprio"));
        command
            .arg("check")
            .arg(room.write(&format!("{count}.toml"), (0..count).map(rule).collect::<String>()));
        command.stdout(std::process::Stdio::null());
        command
    });
    let [many, few] = race(commands, 21);
    ratio_row("Checking 20,000 rules, beside 2,000", many, few, 10.0);
}
