//! The floor rule on every backend, from the emulator's record.
//!
//! | Backend | Its promise here |
//! |---|---|
//! | `nvgpu` | A parked process gets no GPU time at all. |
//! | `nvgpu-stock` | The same, once the daemon has found its TSG. |
//! | `nvidia` | The same, once it has found its channels. |
//! | `gate` | It starts nothing new, if it has the interposer. What runs, finishes. |

use crate::lab::*;
use gpuprio_api::status::State::{Idle, Parked};
use gpuprio_emulator::record::Entry;
use nix::sys::signal::Signal;

#[test]
fn a_higher_priority_preempts_in_the_middle_of_a_kernel() {
    for driver in PREEMPTING_DRIVERS {
        let lab = Lab::new(driver, "");
        let mut low = lab.plain_puppet();
        let mut high = lab.puppet(70);
        low.obey("launch 0 600");
        pause(20);
        high.obey("run 0 300");
        let first = lab.kernel(&high, 0);
        let second = lab.kernel(&low, 0);
        assert!(second.start < first.start && first.end < second.end, "{first:?} {second:?}");
        let parking = lab.record().into_iter().find_map(|entry| match entry {
            Entry::Update { end, parked, .. } if parked == [low.pid] => Some(end),
            _ => None,
        });
        assert!(parking.unwrap() < first.end);
        assert_eq!(lab.gpu_time(&low, parking.unwrap(), first.end), 0);
    }
}

#[test]
fn gate_lets_the_running_kernel_finish_and_holds_back_the_next() {
    let lab = Lab::new("generic", "");
    let mut low = lab.puppet(0);
    let mut high = lab.puppet(70);
    low.obey("hog 0 5");
    lab.kernel(&low, 2);
    high.obey("begin");
    lab.await_state(&low, Parked);
    let closed = now();
    high.obey("run 0 200; end");
    let held_until = lab.kernel(&high, 0).end;
    eventually("it resumes", || lab.kernels(&low).pop().filter(|kernel| kernel.start > held_until));
    let overlapping =
        lab.kernels(&low).into_iter().filter(|k| k.end > closed && k.start < held_until);
    // Its loop queues twenty at a time. One may have been on its way.
    assert!(overlapping.count() <= 2);
}

#[test]
fn a_lower_priority_waits_and_then_resumes() {
    for driver in ALL_DRIVERS {
        let lab = Lab::new(driver, "");
        let mut background = lab.background();
        let mut low = lab.puppet(30);
        let mut high = lab.puppet(70);
        high.obey("block 3; launch 3 100");
        lab.await_state(&low, Parked);
        low.send("run 0 20");
        background.send("run 0 20");
        pause(60);
        high.obey("unblock");
        let [background, low, high] =
            [&background, &low, &high].map(|client| lab.kernel(client, 0));
        assert!(
            high.end <= low.start && low.end <= background.start,
            "{driver}: {high:?} {low:?} {background:?}"
        );
    }
}

#[test]
fn equal_priorities_share() {
    for driver in ALL_DRIVERS {
        let lab = Lab::new(driver, "");
        let mut pair = [lab.puppet(50), lab.puppet(50)];
        pair.iter_mut().for_each(|client| client.obey("launch 0 200"));
        let [a, b] = pair.each_ref().map(|client| lab.kernel(client, 0));
        assert!(a.start < b.end && b.start < a.end, "{driver}: {a:?} {b:?}");
    }
}

#[test]
fn an_idle_process_above_the_floor_is_not_parked() {
    for driver in ALL_DRIVERS {
        let lab = Lab::new(driver, "");
        let low = lab.background();
        let mut middle = lab.puppet(50);
        let high = lab.puppet(70);
        middle.obey("begin");
        lab.await_state(&low, Parked);
        lab.assert_stays(&high, Idle);
    }
}

#[test]
fn a_killed_holder_releases_even_if_its_child_lives() {
    for driver in ALL_DRIVERS {
        let lab = Lab::new(driver, "");
        let mut low = lab.background();
        let mut high = lab.puppet(70);
        high.obey(&format!("launch 0 {ENDLESS}; clone 0 3000"));
        lab.await_state(&low, Parked);
        low.send("run 0 5");
        high.signal(Signal::SIGKILL);
        lab.assert_free(&low);
        assert_eq!(lab.status().processes.len(), 1);
        assert_eq!(low.line(), "0");
    }
}

#[test]
fn a_process_that_starts_under_a_holder_is_parked() {
    for driver in ALL_DRIVERS {
        let lab = Lab::new(driver, "");
        let mut high = lab.puppet(70);
        high.obey("begin");
        let mut late = lab.background();
        lab.await_state(&late, Parked);
        late.send("run 0 1");
        pause(50);
        let released = now();
        high.obey("end");
        assert!(lab.kernel(&late, 0).start > released, "{driver}");
    }
}

#[test]
fn a_client_is_admitted_while_real_time_programs_spin_on_every_core() {
    let lab = Lab::new("patched", "");
    let mut low = lab.plain_puppet();
    let mut spinner = lab.puppet(0);
    low.obey(&format!("launch 0 {ENDLESS}"));
    let mut chrt = std::process::Command::new("chrt");
    chrt.args(["--fifo", "60", "sh", "-c", "echo 0; sleep 0.3; exec \"$0\""]);
    let mut command = behind(chrt, &lab.puppet_command(Some(70)));
    let mut newcomer = Program::spawn(&mut command);
    assert_eq!(newcomer.line(), "0");
    newcomer.send("run 0 100");

    let cores = std::thread::available_parallelism().unwrap().get();
    let start = now();
    spinner.send(&format!("fifo 0 51\n{}fifo 0 0", "burn 0 800\n".repeat(cores)));
    let kernel = lab.kernel(&newcomer, 0);
    assert!(kernel.end < start + 800_000_000, "it had to wait for the spinners");
    assert_eq!(lab.gpu_time(&low, kernel.end - kernel.length / 2, kernel.end), 0);
}

#[test]
fn launches_that_follow_closely_cost_two_calls_of_the_driver() {
    let lab = Lab::new("patched", "[daemon]\nlinger = '400ms'");
    let low = lab.plain_puppet();
    let mut high = lab.puppet(70);
    high.obey("pairs 0 200");
    lab.await_state(&low, Parked);
    assert_eq!(lab.await_state(&high, Idle).segments, 1);
    assert_eq!(lab.status().updates.count, 2);
}

#[test]
fn the_mode_says_what_counts_as_busy() {
    for (mode, burner_holds, marker_holds) in [("ioctl", false, true), ("kthread", true, false)] {
        let rule = "[[rule]]\nmatch = { arg = 'urgent' }\npriority = 50";
        let lab = Lab::new("patched", &format!("[daemon]\nmode = '{mode}'\n{rule}"));
        let low = lab.plain_puppet();
        let mut marker = lab.puppet(70);
        let mut burner = lab.enrol(lab.puppet_command(None).arg("urgent"), false);
        let state = |holds| if holds { Parked } else { Idle };
        marker.obey("begin");
        lab.assert_stays(&low, state(marker_holds));
        marker.obey("end");
        burner.obey("burn 0 2000");
        lab.assert_stays(&low, state(burner_holds));
    }
}

#[test]
fn the_priority_follows_the_cpus_but_not_the_watchers() {
    let lab = Lab::new("patched", "");
    let mut client = lab.enrol(lab.puppet_command(Some(0)).env_remove("GPUPRIO_PRIORITY"), true);
    for priority in [40, 20, 0] {
        client.obey(&format!("fifo 0 {priority}"));
        lab.await_process(&client, "follows", |process| process.priority == priority);
        client.obey("run 0 1");
    }
    let watcher = lab.await_state(&client, Idle).watcher.unwrap();
    assert!(watcher.real_time && watcher.on_daemon_cpu);
}

#[test]
fn a_reused_pid_does_not_inherit_a_tsg_that_outlived_its_owner() {
    let lab = Lab::bare("patched", &[]);
    compile(&lab, "puppet", "puppet", &["-lcuda"]);
    // The child keeps the TSG open. In a pid namespace of our own, we pick the next pid.
    let script = "echo fork 0 9000 | ./puppet >/dev/null & owner=$!; wait
        gpuprio status >/dev/null
        echo $((owner - 1)) >/proc/sys/kernel/ns_last_pid; sleep 9 & test $! = $owner
        gpuprio status";
    let mut unshare = lab.command("unshare");
    unshare.args([
        "--pid",
        "--mount-proc",
        "--kill-child",
        "gpuprio",
        "emulate",
        "--",
        "sh",
        "-ec",
        script,
    ]);
    assert!(succeed(&mut unshare).contains("no process uses the GPU"));
}

#[test]
fn a_main_thread_that_has_ended_gives_no_priority() {
    let lab = Lab::new("patched", "");
    let mut client = lab.plain_puppet();
    client.obey("thread-at 0 20; fifo 0 60");
    lab.await_process(&client, "follows its main thread", |process| process.priority == 60);
    // Its successor inherits the class, and gives that up.
    client.obey("end-main-thread; fifo 0 0");
    lab.await_process(&client, "follows the thread that is left", |process| process.priority == 20);
}

#[test]
fn a_status_does_not_overtake_the_join_before_it() {
    let lab = Lab::new("generic", "");
    for _ in 0..10 {
        let (client, status) = lab.while_daemon_is_stopped(|| {
            let mut client = Program::spawn(&mut lab.puppet_command(Some(70)));
            assert_eq!(client.line(), "0");
            let mut socket = lab.connect().unwrap();
            std::io::Write::write_all(&mut socket, format!("{STATUS}\n").as_bytes()).unwrap();
            (client, socket)
        });
        let status: gpuprio_api::status::Status = serde_json::from_reader(status).unwrap();
        assert!(status.processes.iter().any(|found| found.pid == client.pid && found.interposed));
    }
}
