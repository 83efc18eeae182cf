//! `gpuprio trace`, and what is in its file.

use super::{Lab, Program, pause};
use nix::sys::signal::Signal;
use serde_json::Value;
use std::process::Command;

pub fn start_trace(command: &mut Command) -> Program {
    let trace = Program::spawn(command);
    trace.await_error("tracing");
    trace
}

pub fn finish_trace(lab: &Lab, mut trace: Program, file: &str) -> Value {
    pause(100);
    trace.signal(Signal::SIGINT);
    assert!(trace.wait().success());
    serde_json::from_slice(&std::fs::read(lab.room.path(file)).unwrap()).unwrap()
}

pub fn slices<'a>(trace: &'a Value, name: &str, pid: Option<i32>) -> Vec<&'a Value> {
    let events = trace["traceEvents"].as_array().unwrap().iter();
    events
        .filter(|event| event["name"] == name && pid.is_none_or(|pid| event["pid"] == pid))
        .collect()
}
