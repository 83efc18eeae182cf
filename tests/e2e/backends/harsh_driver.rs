//! What nvgpu's source shows it to do, and an easier emulator would hide.

use crate::lab::*;
use gpuprio_api::status::State::Parked;
use gpuprio_emulator::record::Entry;
use nix::sys::signal::Signal;

const NVGPU: [(&str, &str); 2] = [("patched", "nvgpu"), ("stock", "nvgpu-stock")];

fn nodes(lab: &Lab) -> Vec<String> {
    let entries = std::fs::read_dir(lab.variable("GPUPRIO_DEVICE_DIR")).unwrap();
    entries.map(|entry| entry.unwrap().file_name().into_string().unwrap()).collect()
}

fn count(lab: &Lab, is_wanted: fn(&Entry) -> bool) -> usize {
    lab.record().iter().filter(|entry| is_wanted(entry)).count()
}

fn faults(lab: &Lab) -> usize {
    count(lab, |entry| matches!(entry, Entry::Fault { .. }))
}

#[test]
fn after_a_boot_the_daemon_powers_the_gpu_on_and_gets_the_best_backend() {
    for (driver, backend) in NVGPU {
        let lab = Lab::bare(driver, &["--cold"]);
        assert_eq!(nodes(&lab), ["power"]);
        let lab = lab.serving("");
        assert_eq!(lab.status().backend.to_string(), backend);
        lab.assert_protected(&mut lab.puppet(70), &[&lab.hog()]);
    }
}

#[test]
fn with_gate_by_choice_only_cuda_powers_the_gpu_on() {
    let lab = Lab::bare("patched", &["--cold"]).serving("[daemon]\nbackend = 'gate'");
    pause(1200);
    assert_eq!(nodes(&lab), ["power"]);
    lab.puppet(0).obey("run 0 1");
    assert!(nodes(&lab).contains(&"sched".into()));
}

#[test]
fn no_unparking_revives_a_tsg_that_a_fault_has_killed() {
    for (driver, _) in NVGPU {
        let lab = Lab::new(driver, "");
        let mut high = lab.puppet(70);
        let mut low = lab.plain_puppet();
        lab.assert_held_back(&mut high, &mut low);
        low.obey("fault 3");
        assert_eq!(low.ask("sync 3"), 719);
        for _ in 0..3 {
            high.obey("run 0 5");
            lab.assert_free(&low);
        }
        // Its next context is parked and freed like any other.
        low.obey("new-context");
        pause(300);
        lab.assert_held_back(&mut high, &mut low);
        assert_eq!(faults(&lab), 1, "on {driver}");
    }
}

#[test]
fn neither_does_a_daemon_that_starts_stops_or_dies() {
    for (driver, _) in NVGPU {
        let mut lab = Lab::new(driver, "");
        let mut dead = lab.plain_puppet();
        dead.obey("fault 3");
        let mut low = lab.plain_puppet();
        let mut high = lab.puppet(70);
        for signal in [Signal::SIGTERM, Signal::SIGKILL] {
            high.obey("begin");
            await_that("it is parked", || lab.driver_has_parked(&[&low]));
            lab.end_daemon(signal);
            succeed(lab.command("gpupriod").arg("--release"));
            low.obey("run 0 1");
            high.obey("end");
            lab.start_daemon();
        }
        assert_eq!(faults(&lab), 1, "on {driver}");
    }
}

#[test]
fn the_daemon_outlives_a_kernel_that_cannot_be_preempted_and_doctor_says_why() {
    for (driver, first_patch) in [("patched", false), ("patched", true), ("stock", false)] {
        let options = ["--preemption", "wfi", "--first-patch"];
        let lab = Lab::bare(driver, &options[..2 + usize::from(first_patch)]).serving("");
        let mut lower: Vec<_> = (0..12).map(|_| lab.plain_puppet()).collect();
        let mut high = lab.puppet(70);
        pause(300);
        lower[0].obey("launch 0 2000");
        pause(50);
        high.obey("run 0 1");
        assert!(lab.kernel(&high, 0).start >= lab.kernel(&lower[0], 0).end);

        lab.assert_daemon_lives();
        lab.assert_reported("preemption", None);
        lab.assert_doctor_finds("protection", "warning", "WFI");
        lab.assert_doctor_finds("preemption", "warning", "WFI mode");
        let timeouts_in_one_call = lab.status().updates.longest_ns / 100_000_000;
        assert_eq!(timeouts_in_one_call >= 10, first_patch, "on {driver}");
        lower[1].obey("run 0 1");
    }
}

#[test]
fn doctor_explains_cta_mode_and_tells_the_patches_apart() {
    let lab = Lab::bare("patched", &["--preemption", "cta"]).serving("");
    let client = lab.plain_puppet();
    assert_eq!(lab.listed(&client).preemption, Some(gpuprio_core::Preemption::Cta));
    lab.assert_doctor_finds("preemption", "warning", "thread blocks");
    lab.assert_doctor_finds("patch", "ok", "current");
    drop((client, lab));

    let lab = Lab::bare("patched", &["--first-patch"]);
    lab.assert_doctor_finds("patch", "warning", "first revision");
    let lab = lab.serving("");
    lab.assert_doctor_finds("patch", "warning", "first revision");
    lab.assert_protected(&mut lab.puppet(70), &[&lab.hog()]);
}

#[test]
fn a_tsg_that_is_closed_but_still_listed_is_asked_about_only_once() {
    for (driver, _) in NVGPU {
        let mut lab = Lab::new(driver, "");
        let ended = lab.plain_puppet();
        let mut client = lab.plain_puppet();
        let hog = lab.hog();
        drop(ended);
        client.obey("release");
        await_that("it has left", || lab.process(&client).is_none());
        lab.end_daemon(Signal::SIGTERM);
        lab.start_daemon();
        pause(400);
        lab.assert_protected(&mut lab.puppet(70), &[&hog]);
        assert_eq!(count(&lab, |entry| matches!(entry, Entry::Stale { .. })), 0, "on {driver}");
    }
}

#[test]
fn stock_preempts_a_tsg_once_however_long_it_stays_parked() {
    let lab = Lab::bare("stock", &["--update-per-tsg", "1ms"]).serving("");
    let hogs = [lab.hog(), lab.hog(), lab.hog()];
    let mut high = lab.puppet(70);
    pause(300);
    high.obey("run 0 300");
    let kernel = lab.kernel(&high, 0);
    let costs = |update: &&Update| update.start < kernel.end && update.end > update.start;
    assert_eq!(lab.updates().iter().filter(costs).count(), hogs.len());
    high.obey("begin");
    lab.await_state(&hogs[0], Parked);
}

#[test]
fn without_fuse_the_gpu_is_as_cold_and_a_dead_channel_as_dead() {
    let lab = Lab::bare("generic", &[]);
    let puppet = compile(&lab, "puppet", "puppet", &["-lcuda"]);
    let script = "(echo fault 3; sleep 2) | $0 & sleep 0.5; \
                  echo run 0 5 | gpuprio run --priority 70 -- $0; sleep 0.1; gpuprio status";
    let mut emulate = lab.gpuprio("emulate --cold --driver stock --record inner -- sh -c");
    let (code, output, errors) = finish(&mut without_fuse(emulate.arg(script).arg(puppet)));
    assert!(code == 0 && errors.contains("FUSE is not allowed"), "{errors}");
    assert!(output.contains("backend nvgpu-stock"), "{output}");
    let record = std::fs::read_to_string(lab.room.path("inner")).unwrap();
    assert_eq!((record.matches("\"fault\"").count(), record.matches("\"kernel\"").count()), (1, 1));
}
