//! The manifests, on a real kubelet with containerd.

use super::engine::{self, BASE_IMAGE, EmulatedGpu, lab_with_default_paths, puppet};
use crate::lab::*;
use serde_json::{Value, json};
use std::process::Command;
use std::time::{Duration, Instant};

/// kubelet delivers a ConfigMap when it next looks at the pod.
const KUBELETS_PATIENCE: Duration = Duration::from_secs(150);

fn kubectl(line: &str) -> Command {
    let mut command = Command::new("kubectl");
    command.args(line.split(' '));
    command
}

fn append(list: &mut Value, item: Value) {
    let mut items = list.as_array().cloned().unwrap_or_default();
    items.push(item);
    *list = items.into();
}

fn give_emulated_gpu(lab: &Lab, pod: &mut Value) {
    let gpu = EmulatedGpu::of(lab);
    for (index, path) in gpu.folders.iter().enumerate() {
        let name = format!("emulator-{index}");
        append(&mut pod["volumes"], json!({ "name": name, "hostPath": { "path": path } }));
        append(
            &mut pod["containers"][0]["volumeMounts"],
            json!({ "name": name, "mountPath": path }),
        );
    }
    for (name, value) in gpu.variables {
        append(&mut pod["containers"][0]["env"], json!({ "name": name, "value": value }));
    }
}

/// Applies a file as it is shipped, but with the emulated GPU and with pods that only wait.
fn apply(lab: &Lab, file: &str) {
    let mut read = kubectl("create --dry-run=client --output=json --filename");
    let objects = succeed(read.arg(repository("deploy/kubernetes").join(file)));
    for object in serde_json::Deserializer::from_str(&objects).into_iter::<Value>() {
        let mut object = object.unwrap();
        if object["kind"] == "DaemonSet" {
            give_emulated_gpu(lab, &mut object["spec"]["template"]["spec"]);
        } else if object["kind"] == "Pod" {
            give_emulated_gpu(lab, &mut object["spec"]);
            let container = &mut object["spec"]["containers"][0];
            container["image"] = BASE_IMAGE.into();
            container["command"] = json!(["sleep", "infinity"]);
            container["resources"] = json!({});
        }
        succeed(kubectl("apply --filename").arg(lab.room.write("object.json", object.to_string())));
    }
}

fn start_puppet(lab: &Lab, namespace: &str, pod: &str) -> Program {
    succeed(&mut kubectl(&format!(
        "wait -n {namespace} pod/{pod} --for=condition=Ready --timeout=2m"
    )));
    let mut command = kubectl(&format!("exec --stdin -n {namespace} {pod} --"));
    engine::enrol(lab, command.arg(puppet(lab)), |process| {
        process.namespace.as_deref() == Some(namespace) && process.pod.as_deref() == Some(pod)
    })
}

fn rollout() -> Command {
    kubectl("rollout status -n gpuprio daemonset/gpuprio --timeout=2m")
}

fn change_the_policy(lab: &Lab, holder: &Program) {
    let daemon = lab.listener();
    let map = succeed(&mut kubectl("get -n gpuprio configmap/policy --output=json"));
    let map = lab.room.write("map.json", map.replace("max_priority = 70", "max_priority = 40"));
    succeed(kubectl("replace --filename").arg(map));
    let start = Instant::now();
    while lab.listed(holder).priority != 40 {
        assert!(start.elapsed() < KUBELETS_PATIENCE, "the new policy never arrived");
        pause(200);
    }
    assert_eq!(lab.listener(), daemon);
}

/// Returns the longest time for which the driver parked nobody for the holder's jobs.
fn roll(lab: &Lab, holder: &mut Program, hog: &Program) -> Duration {
    let daemon = lab.listener();
    let start = now();
    succeed(&mut kubectl("rollout restart -n gpuprio daemonset/gpuprio"));
    let mut update = Program::spawn(&mut rollout());
    while update.ended().is_none() || [None, daemon].contains(&lab.listener()) {
        assert!(Duration::from_nanos(now() - start) < KUBELETS_PATIENCE);
        holder.obey("run 0 5");
        pause(20);
    }
    lab.assert_protected(holder, &[hog]);
    assert!(update.wait().success());
    let parkings = lab.updates().into_iter().filter(|update| update.parked.contains(&hog.pid));
    let times: Vec<_> = parkings.map(|update| update.end).filter(|time| *time > start).collect();
    Duration::from_nanos(times.windows(2).map(|pair| pair[1] - pair[0]).max().unwrap())
}

#[test]
#[ignore = "`.ci/full cluster` runs this"]
fn inference_preempts_training_through_a_new_policy_and_a_rolling_update() {
    let lab = lab_with_default_paths("stock");
    apply(&lab, "gpuprio.yaml");
    succeed(&mut rollout());
    assert_eq!(lab.status().backend.to_string(), "nvgpu-stock");
    apply(&lab, "example.yaml");
    let mut hog = start_puppet(&lab, "training", "trainer");
    hog.obey(&format!("launch 0 {ENDLESS}"));
    let mut holder = start_puppet(&lab, "inference", "detector");
    lab.await_process(&holder, "has what it asked for", |process| process.priority == 70);
    lab.assert_protected(&mut holder, &[&hog]);
    println!(
        "{}",
        succeed(&mut kubectl("exec -n gpuprio daemonset/gpuprio -c daemon -- gpuprio status"))
    );

    let name =
        succeed(&mut kubectl("get -n gpuprio pods --output=jsonpath={.items[0].metadata.name}"));
    let path = format!("/api/v1/namespaces/gpuprio/pods/{name}:9445/proxy/metrics");
    let metrics = succeed(&mut kubectl(&format!("get --raw {path}")));
    assert!(metrics.contains(r#"namespace="inference",pod="detector"} 70"#), "{metrics}");

    change_the_policy(&lab, &holder);
    let gap = roll(&lab, &mut holder, &hog);
    println!("in the rolling update, jobs went unprotected for at most {gap:?}");
    assert!(gap < Duration::from_secs(1));
    lab.assert_free(&hog);

    holder.obey("begin");
    succeed(&mut kubectl("delete -n gpuprio daemonset/gpuprio --cascade=foreground"));
    assert!(!lab.driver_has_parked(&[&hog]));
}
