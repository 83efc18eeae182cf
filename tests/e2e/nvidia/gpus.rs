//! Each GPU has its own floor, on `nvidia` and on `gate`.

use crate::lab::*;
use gpuprio_api::status::State::{self, Idle, Parked, Running};
use gpuprio_taskset::TaskFile;

const TWO: [&str; 2] = ["--gpus", "2"];

fn on_both_backends(test: impl Fn(&Lab)) {
    test(&Lab::bare("open", &TWO).serving(NO_LIMIT));
    test(&Lab::unproven(&TWO).serving(NO_LIMIT));
}

#[track_caller]
fn await_states(lab: &Lab, client: &Program, wanted: &[(usize, State)]) {
    lab.await_process(client, &format!("is {wanted:?}"), |process| {
        let found = process.gpus.iter().map(|gpu| (gpu.uuid.clone(), gpu.state));
        found.eq(wanted.iter().map(|(gpu, state)| (gpu_uuid(*gpu), *state)))
    });
}

#[test]
fn a_holder_parks_only_the_users_of_its_own_gpu() {
    on_both_backends(|lab| {
        let mut beside = lab.puppet_on("1", Some(0));
        let mut elsewhere = lab.puppet_on(&gpu_uuid(0)[..8], Some(0));
        let mut high = lab.puppet_on(&format!("{},0", gpu_uuid(1)), Some(70));
        beside.obey("run 0 1");
        high.obey(&format!("launch 0 {ENDLESS}"));
        await_states(lab, &beside, &[(1, Parked)]);
        beside.send("run 0 1");
        elsewhere.obey("run 0 1; run 0 20");
        let kernel = lab.kernel(&elsewhere, 1);
        assert_eq!(kernel.end - kernel.start, kernel.length);
        await_states(lab, &elsewhere, &[(0, Idle)]);
        assert!(!beside.has_answered());
        assert_eq!(lab.status().gpus[0].updates.count, 0);
    });
}

#[test]
fn a_process_on_two_gpus_holds_and_is_parked_on_each_by_itself() {
    on_both_backends(|lab| {
        let mut both = lab.puppet_on("0,1", Some(50));
        let mut low = lab.puppet_on("0", Some(0));
        let mut high = lab.puppet_on("0", Some(70));
        both.obey(&format!("run 0 1; context-on 0 1; launch 3 {ENDLESS}"));
        await_states(lab, &both, &[(0, Idle), (1, Running)]);
        low.obey("run 0 1");
        high.obey("begin");
        await_states(lab, &both, &[(0, Parked), (1, Running)]);
        both.obey("run 4 1");
    });
}

#[test]
fn every_tool_tells_them_apart() {
    let lab = Lab::bare("open", &TWO).serving("");
    let mut trace = lab.gpuprio("trace -o trace.json");
    let trace = start_trace(&mut trace);
    let low = lab.puppet_on("1", None);
    let mut holders = [("0", 60), ("1", 70)].map(|(gpu, priority)| {
        let mut command =
            lab.client(&compile(&lab, "periodic", "periodic", &["-lcuda"]), Some("libgpuprio.so"));
        command
            .args(["gpu=20", "period=50", "jobs=1000", &format!("fifo={priority}")])
            .env("CUDA_VISIBLE_DEVICES", gpu);
        Program::spawn(&mut command)
    });
    for holder in &mut holders {
        lab.await_process(holder, "has run", |process| process.segments > 2);
    }
    let names_both =
        |text: String| assert!((0..2).all(|gpu| text.contains(&gpu_uuid(gpu))), "{text}");
    names_both(succeed(&mut lab.gpuprio("status")));
    names_both(succeed(&mut lab.gpuprio("top")));
    names_both(succeed(&mut lab.gpuprio("metrics")));

    succeed(&mut lab.gpuprio("profile --seconds 1.5 -o tasks.toml"));
    let set = TaskFile::read(&lab.room.path("tasks.toml")).unwrap().set;
    let holders: Vec<_> = set.tasks.iter().filter(|task| task.holds_gpu()).collect();
    assert!(holders.iter().map(|task| task.device.clone().unwrap()).eq([1, 0].map(gpu_uuid)));
    // Had they been taken to share one GPU, each would be given less than its time.
    assert!(holders.iter().all(|task| task.gpu_time().as_millis() >= 19), "{holders:?}");

    let trace = finish_trace(&lab, trace, "trace.json");
    let parked = slices(&trace, "parked", Some(low.pid));
    assert!(!parked.is_empty() && parked.iter().all(|slice| slice["args"]["gpu"] == gpu_uuid(1)));
}

#[test]
fn the_emulated_cuda_obeys_cuda_visible_devices() {
    let lab = Lab::bare("open", &TWO);
    for (list, count) in [("1,0", 2), ("1,7,0", 1), ("", 0), ("0,0", 0), ("GPU-", 0)] {
        let mut puppet = Program::spawn(lab.puppet_command(None).env("CUDA_VISIBLE_DEVICES", list));
        if count == 0 {
            puppet.await_error("cuInit(0) gave 100");
            continue;
        }
        assert_eq!(puppet.line(), "0");
        assert_eq!(puppet.ask("context-on 0 1") == 0, count == 2, "{list}");
    }
}
