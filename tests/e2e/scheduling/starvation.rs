//! Nobody keeps the GPU from the others for good: no holder, and no daemon.

use crate::lab::*;
use gpuprio_api::status::State::Parked;
use nix::sys::signal::Signal;

/// What the guardian logs when it has ended a daemon.
const KILLED: &str = "gpuprio-guard: gpupriod did not answer, and was killed";

#[test]
fn a_holder_past_its_budget_is_best_effort() {
    let rule = "[[rule]]\nmatch = { arg = 'greedy' }\nbudget = '100ms'\nperiod = '1h'";
    for driver in DRIVERS {
        let lab = Lab::new(driver, rule);
        let mut low = lab.background();
        let mut high = lab.enrol(lab.puppet_command(Some(70)).arg("greedy"), true);
        high.obey("begin");
        lab.await_process(&high, "is over budget", |process| process.over_budget);
        low.obey("run 0 1");
        assert!(succeed(&mut lab.gpuprio("status")).contains("over budget"));
    }
}

#[test]
fn a_budget_comes_back_with_the_next_period() {
    let lab = Lab::new("patched", &rule("all", "user = 0", "budget = '100ms'\nperiod = '400ms'"));
    let low = lab.hog();
    let mut high = lab.puppet(70);
    let start = now();
    high.obey("begin");
    let parkings = || {
        let mut updates = lab.updates();
        updates.retain(|update| update.parked == [low.pid]);
        (updates.len() >= 2).then_some(updates)
    };
    let parkings = eventually("it holds a second time", parkings);
    // The period starts with the first use, not with the daemon or the process.
    assert!(parkings[1].start >= start + 400_000_000);
    await_that("the hog has run", || lab.gpu_time(&low, parkings[0].end, parkings[1].start) > 0);
}

#[test]
fn rt_runtime_ends_the_parking() {
    for driver in DRIVERS {
        let lab = Lab::new(driver, "[daemon]\nrt_runtime = '100ms'\nrt_period = '1h'");
        let mut low = lab.background();
        let mut high = lab.puppet(70);
        high.obey("begin");
        eventually("it bites", || lab.status().throttled.then_some(()));
        low.obey("run 0 1");
        assert!(succeed(&mut lab.gpuprio("status")).contains("rt_runtime is used up"));
    }
}

#[test]
fn a_producer_that_a_holders_kernel_waits_for_must_be_exempt() {
    for (driver, exempt) in DRIVERS.into_iter().flat_map(|driver| [(driver, false), (driver, true)])
    {
        let rule = format!("[[rule]]\nmatch = {{ arg = 'producer' }}\nexempt = {exempt}");
        let lab = Lab::new(driver, &rule);
        let is_gate = driver == "generic";
        let mut producer =
            lab.enrol(lab.puppet_command(is_gate.then_some(0)).arg("producer"), is_gate);
        let other = lab.background();
        let mut consumer = lab.puppet(70);
        consumer.obey("block 3; launch 3 1");
        lab.await_state(&other, Parked);
        producer.send("run 0 1");
        if exempt {
            assert_eq!(producer.line(), "0");
            lab.await_state(&other, Parked);
        } else {
            lab.assert_stays(&producer, Parked);
            assert!(!producer.has_answered());
        }
    }
}

#[test]
fn the_gpu_is_unparked_however_the_daemon_ends() {
    for driver in DRIVERS {
        for signal in [Signal::SIGTERM, Signal::SIGKILL, Signal::SIGSTOP] {
            let mut lab = Lab::new(driver, "");
            let mut low = lab.background();
            let mut high = lab.puppet(70);
            high.obey("begin");
            lab.await_state(&low, Parked);
            low.send("run 0 1");
            lab.daemon().signal(signal);
            assert_eq!(lab.kernel(&low, 0).length, 1_000_000);
            assert_eq!(lab.daemon.as_mut().unwrap().wait().success(), signal == Signal::SIGTERM);
        }
    }
}

#[test]
fn the_guardian_kills_a_daemon_of_which_one_thread_hangs() {
    for name in ["gpuprio-engine", "gpupriod"] {
        let mut lab = Lab::new("patched", "");
        let mut low = lab.background();
        let mut high = lab.puppet(70);
        high.obey("begin");
        lab.await_state(&low, Parked);
        let threads = procfs::process::Process::new(lab.daemon().pid).unwrap().tasks().unwrap();
        let stuck = threads.flatten().find(|thread| thread.stat().unwrap().comm == name).unwrap();
        let stuck = nix::unistd::Pid::from_raw(stuck.tid);
        let log = lab.daemon().error_log();
        // When the tracer ends, the thread is let go.
        std::thread::scope(|scope| {
            scope.spawn(|| {
                nix::sys::ptrace::seize(stuck, nix::sys::ptrace::Options::empty()).unwrap();
                nix::sys::ptrace::interrupt(stuck).unwrap();
                await_that("the guardian kills it", || log.lock().unwrap().contains(KILLED));
            });
        });
        low.obey("run 0 1");
        assert!(!lab.daemon.as_mut().unwrap().wait().success());
    }
}

#[test]
fn the_guardian_makes_a_daemon_that_spins_give_way_to_the_thread_that_it_waits_for() {
    let lab = Lab::bare("generic", &[]);
    let mut command = lab.command(compile(&lab, "inversion", "inversion", &[]));
    assert_eq!(succeed(command.arg(binary("gpupriod"))), "freed 1, priority 98\n");
}

#[test]
fn real_time_clients_that_die_in_numbers_stall_nobody() {
    let mut lab = Lab::new("patched", "");
    for _ in 0..5 {
        let mut clients: Vec<_> = (1..=30).map(|priority| lab.puppet(priority)).collect();
        clients.iter_mut().rev().for_each(|client| client.obey("run 0 0.1"));
    }
    eventually("all have left", || lab.status().processes.is_empty().then_some(()));
    assert!(!lab.daemon().errors().contains(KILLED));
    assert_eq!(lab.daemon.as_mut().unwrap().ended(), None);
}
