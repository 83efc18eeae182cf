//! Real Podman, with the package's CDI spec and with our image.

use super::engine::{self, BASE_IMAGE, EmulatedGpu, lab_with_default_paths, puppet};
use crate::lab::*;
use gpuprio_api::status::State::Parked;
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use std::process::Command;

const FLAG: &str = "--device=gpuprio/scheduler=all";
const BACKENDS: [(&str, &str); 3] =
    [("patched", "nvgpu"), ("stock", "nvgpu-stock"), ("open", "nvidia")];

fn podman(line: &str) -> Command {
    let mut command = Command::new("podman");
    command.args(line.split(' '));
    command
}

/// Removes all containers when a test ends.
struct Containers;

impl Drop for Containers {
    fn drop(&mut self) {
        finish(&mut podman("unpause --all"));
        finish(&mut podman("rm --all --force --time 0"));
    }
}

fn run(lab: &Lab, name: &str) -> Command {
    let mut command = podman(&format!("run --interactive --rm --network none --name {name}"));
    let gpu = EmulatedGpu::of(lab);
    for folder in gpu.folders {
        command.arg(format!("--volume={0}:{0}", folder.display()));
    }
    for (name, value) in gpu.variables {
        command.arg(format!("--env={name}={}", value.display()));
    }
    command
}

fn start_puppet(lab: &Lab, name: &str, flags: &[&str]) -> Program {
    let mut command = run(lab, name);
    command.args(flags).arg(BASE_IMAGE).arg(puppet(lab));
    let client = engine::enrol(lab, &mut command, |it| it.container.as_deref() == Some(name));
    lab.await_process(&client, "has joined if it can", |it| it.interposed != flags.is_empty());
    client
}

fn start_hog(lab: &Lab) -> Program {
    let mut hog = start_puppet(lab, "training", &[]);
    hog.obey(&format!("launch 0 {ENDLESS}"));
    hog
}

fn example_for(backend: &str) -> String {
    let rules = std::fs::read_to_string(repository("configs/examples/containers.toml")).unwrap();
    format!("{NO_LIMIT}backend = '{backend}'\n{rules}")
}

#[track_caller]
fn assert_a_pause_frees_the_gpu(lab: &Lab, holder: &mut Program, hog: &Program) {
    holder.obey("begin");
    lab.await_state(hog, Parked);
    succeed(&mut podman("pause perception"));
    lab.assert_free(hog);
    succeed(&mut podman("unpause perception"));
    lab.await_state(hog, Parked);
    holder.obey("end");
}

#[test]
#[ignore = "`.ci/full podman` runs this"]
fn one_flag_preempts_a_container_without_it_and_a_pause_frees_the_gpu() {
    for (driver, backend) in BACKENDS {
        let mut lab = lab_with_default_paths(driver).serving(&example_for(backend));
        let _containers = Containers;
        let hog = start_hog(&lab);
        let mut holder = start_puppet(&lab, "perception", &[FLAG]);
        lab.assert_protected(&mut holder, &[&hog]);
        assert_a_pause_frees_the_gpu(&lab, &mut holder, &hog);
        lab.end_daemon(Signal::SIGTERM);
        lab.start_daemon();
        lab.assert_protected(&mut holder, &[&hog]);
    }
}

#[test]
#[ignore = "`.ci/full podman` runs this"]
fn an_images_own_preload_can_be_kept_and_the_released_mounts_still_work() {
    let lab = lab_with_default_paths("patched").serving("");
    let _containers = Containers;
    let keeping =
        ["--device=gpuprio/scheduler=no-preload", "-eLD_PRELOAD=libm.so.6:/usr/lib/libgpuprio.so"];
    let client = start_puppet(&lab, "keeper", &keeping);
    let maps = std::fs::read_to_string(format!("/proc/{}/maps", client.pid)).unwrap();
    assert!(maps.contains("/libm.so.6"), "{maps}");

    let by_hand =
        ["-v/run/gpuprio:/run/gpuprio", "-eLD_PRELOAD=libgpuprio.so", "-eGPUPRIO_PRIORITY=90"];
    assert_eq!(lab.listed(&start_puppet(&lab, "trusted", &by_hand)).priority, 90);
}

#[test]
#[ignore = "`.ci/full podman` runs this"]
fn a_hostile_root_gains_nothing_and_disturbs_nobody() {
    let lab = lab_with_default_paths("patched")
        .serving(&example_for("nvgpu").replace("fixed = true", ""));
    let _containers = Containers;
    let hog = start_hog(&lab);
    let mut holder = start_puppet(&lab, "perception", &[FLAG]);
    let greedy = ["-eGPUPRIO_PRIORITY=99", "--hostname=perception", FLAG];
    let greedy = start_puppet(&lab, "greedy", &greedy);
    assert_eq!(lab.listed(&greedy).priority, 0);

    for attempt in [
        "rm /run/gpuprio/gpuprio.sock",
        "touch /run/gpuprio/filler",
        "chmod 000 /run/gpuprio",
        "truncate --size=0 /usr/lib/libgpuprio.so",
    ] {
        let (code, _, errors) = finish(&mut podman(&format!("exec greedy {attempt}")));
        assert!(code != 0 && errors.contains("Read-only"), "{attempt}: {errors}");
    }
    let mut command = run(&lab, "hostile");
    command.args([FLAG, "-eGPUPRIO_SOCKET=/run/gpuprio/gpuprio.sock", BASE_IMAGE]);
    let mut hostile = Program::spawn(command.arg(compile(&lab, "hostile", "hostile", &[])));
    assert_eq!(hostile.line(), "0");
    for request in ["reload".into(), format!("set pid={} priority=99", greedy.pid)] {
        let answer = hostile.request(&format!("gpuprio/1 {request}"));
        assert!(answer.starts_with("error permission denied"), "{answer}");
    }
    hostile.obey("connect-in-child 600; keep-flooding 100");
    lab.assert_protected(&mut holder, &[&hog, &greedy]);
    lab.assert_daemon_lives();
}

/// Our image, with the flags that follow from the DaemonSet's manifest.
fn start_daemon_in_image(lab: &Lab, name: &str) -> Program {
    let mut flags = Command::new(test_tool("containers/bin/python"));
    flags.arg(repository("tests/containers/podman_flags.py"));
    flags.arg(repository("deploy/kubernetes/gpuprio.yaml")).arg(lab.room.path("map"));
    let mut command = run(lab, name);
    command.arg("--volume=/var/lib/containers:/var/lib/containers:ro");
    Program::spawn(command.args(succeed(&mut flags).lines()))
}

#[test]
#[ignore = "`.ci/full podman` runs this"]
fn the_daemon_manages_both_from_our_image_and_hands_over_to_the_next() {
    for (driver, backend) in BACKENDS {
        let lab = lab_with_default_paths(driver);
        let _containers = Containers;
        lab.room.write("map/gpuprio.toml", example_for(backend));
        let mut old = start_daemon_in_image(&lab, "old");
        // With this file, the kernel gives a new control group no real-time CPU time.
        let has_group_limit = std::fs::exists("/sys/fs/cgroup/cpu/cpu.rt_runtime_us").unwrap();
        assert!(lab.await_status("answers", |_| true).real_time || has_group_limit);
        let hog = start_hog(&lab);
        let mut holder = start_puppet(&lab, "perception", &[FLAG]);
        lab.assert_protected(&mut holder, &[&hog]);
        assert_a_pause_frees_the_gpu(&lab, &mut holder, &hog);

        let mut new = start_daemon_in_image(&lab, "new");
        assert!(new.line().contains("is valid"));
        succeed(&mut podman("stop old"));
        assert!(old.wait().success(), "{}", old.errors());
        new.await_error(&format!("backend {backend}"));
        lab.assert_protected(&mut holder, &[&hog]);

        holder.obey("begin");
        await_that("the hog is parked", || lab.driver_has_parked(&[&hog]));
        kill(Pid::from_raw(lab.listener().unwrap()), Signal::SIGKILL).unwrap();
        assert!(!new.wait().success());
        assert!(!lab.driver_has_parked(&[&hog]), "on {driver}");
    }
}
