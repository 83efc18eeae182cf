//! Task sets from the JSON files in `tests/data`, whose times are microseconds.

use gpuprio_analysis::{Segment, Task, TaskSet};
use serde_json::Value;
use std::time::Duration;

pub fn time(value: &Value) -> Option<Duration> {
    value.as_u64().map(Duration::from_micros)
}

pub fn cases(json: &str) -> Vec<Value> {
    serde_json::from_str::<Value>(json).unwrap()["cases"].as_array().unwrap().clone()
}

pub fn task_set(case: &Value) -> TaskSet {
    let segment = |segment: &Value| match time(&segment["gpu"]) {
        Some(gpu) => Segment::gpu(gpu, time(&segment["misc"]).unwrap()),
        None => Segment::cpu(time(&segment["cpu"]).unwrap()),
    };
    let task = |json: &Value| {
        let mut task = Task::new(
            json["name"].as_str().unwrap(),
            time(&json["period"]).unwrap(),
            json["cpu"].as_u64().unwrap() as usize,
            json["priority"].as_u64().unwrap() as u32,
            json["segments"].as_array().unwrap().iter().map(segment).collect(),
        );
        task.deadline = time(&json["deadline"]).unwrap();
        task.gpu_priority = json["gpu_priority"].as_u64().map(|level| level as u32);
        task
    };
    let mut set = TaskSet::new(case["tasks"].as_array().unwrap().iter().map(task).collect());
    set.epsilon = time(&case["epsilon"]).unwrap();
    let daemon_cpu = case["daemon_cpu"].as_u64().or(case["sim_options"]["kthread_cpu"].as_u64());
    set.daemon_cpu = daemon_cpu.unwrap_or(0) as usize;
    set
}
