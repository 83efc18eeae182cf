//! What gpuprio costs while it has little to do.

use crate::lab::*;
use crate::overhead::probe;
use crate::{Samples, ratio_row, row, sample};
use nix::sys::signal::{Signal, kill};
use procfs::process::Process;
use std::process::Command;
use std::time::Instant;

/// The CPU time in nanoseconds and the wake-ups, over `milliseconds`, of the
/// threads whose name begins with `name`.
fn usage(pid: i32, name: &str, milliseconds: u64) -> (f64, u64) {
    let total = || {
        let threads = Process::new(pid).unwrap().tasks().unwrap().flatten();
        let threads = threads.filter(|thread| thread.stat().unwrap().comm.starts_with(name));
        let each = threads.map(|thread| {
            (
                thread.schedstat().unwrap().sum_exec_runtime,
                thread.status().unwrap().voluntary_ctxt_switches.unwrap(),
            )
        });
        each.reduce(|a, b| (a.0 + b.0, a.1 + b.1)).expect("there is such a thread")
    };
    let before = total();
    pause(milliseconds);
    let after = total();
    ((after.0 - before.0) as f64, after.1 - before.1)
}

pub fn polling() {
    let lab = Lab::new("patched", "");
    let mut client = lab.plain_puppet();
    (0..19).for_each(|_| client.obey("thread-at 0 50"));
    let mut ours = Samples::default();
    let mut bare = Samples::default();
    for _ in 0..5 {
        succeed(&mut lab.gpuprio(&format!("set {} 50", client.pid)));
        let (time, passes) = usage(lab.daemon().pid, "gpuprio-poller", 1000);
        ours.0.push(time / passes as f64);
        succeed(&mut lab.gpuprio(&format!("set {} 0", client.pid)));
        let [pass] = sample(&mut probe(&lab, &["polling", &client.pid.to_string(), "1000"], false));
        bare.0.extend(pass.0);
    }
    ratio_row("One polling pass over 20 threads", ours.median(), bare.median(), 1.3);
}

pub fn idle_daemon() {
    let lab = Lab::new("patched", "");
    lab.puppet(70).obey("run 0 1");
    // The guardian is the watchdog. While it is stopped, nothing may be left.
    let guardian = nix::unistd::Pid::from_raw(lab.daemon().children()[0]);
    kill(guardian, Signal::SIGSTOP).unwrap();
    pause(6000);
    let (_, wake_ups) = usage(lab.daemon().pid, "", 5000);
    kill(guardian, Signal::SIGCONT).unwrap();
    row(
        "Wake-ups of an idle daemon in 5 s, but for the watchdog's",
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
    let mut client = lab.puppet(70);
    client.obey("block 3; launch 3 1");
    let mut ours = Samples::default();
    let mut bare = Samples::default();
    for _ in 0..5 {
        let (time, wake_ups) = usage(client.pid, gpuprio_protocol::WATCHER_NAME, 1000);
        let pause = (1_000_000 / wake_ups).to_string();
        let [wake_up] = sample(&mut probe(&lab, &["polling", "0", &pause], false));
        ours.0.push(time / 1e7);
        bare.0.push(wake_up.median() * wake_ups as f64 / 1e7);
    }
    let baseline = format!("{:.1}% only to wake as often", bare.median());
    let measured = format!("{:.1}% of a core", ours.median());
    row("The watcher, with work in flight", &measured, &baseline, "≤ 3%", ours.median() <= 3.0);
    client.obey("unblock; sync 3");
    pause(100);
    let (_, wake_ups) = usage(client.pid, gpuprio_protocol::WATCHER_NAME, 2000);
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
            |n| format!("[[rule]]\nmatch = {{ name = 'program{n}', user = 0 }}\npriority = 9\n");
        let mut command = Command::new(GPUPRIO);
        command
            .arg("check")
            .arg(room.write(&format!("{count}.toml"), (0..count).map(rule).collect::<String>()));
        command.stdout(std::process::Stdio::null());
        command
    });
    let [many, few] = race(commands, 21);
    ratio_row("Checking 20,000 rules, beside 2,000", many, few, 10.0);
}
