//! `gpuprio trace`, and what is in its file.

use super::{Lab, Program, finish, now, pause};
use gpuprio_emulator::record::{Entry, Work};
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

impl Lab {
    /// Runs a program at priority 70 to its end, and gives its kernels and its standard
    /// error. It must succeed, and have all its work inside segments.
    #[track_caller]
    pub fn run_in_segments(&self, command: &mut Command) -> (Vec<Work>, String) {
        let start = now();
        let trace = start_trace(&mut self.gpuprio("trace --clock monotonic -o segments.json"));
        command.env("LD_PRELOAD", "libgpuprio.so").env("GPUPRIO_PRIORITY", "70");
        let (code, output, errors) = finish(command);
        assert_eq!(code, 0, "{command:?}\n{output}{errors}");
        let trace = finish_trace(self, trace, "segments.json");
        let segments = slices(&trace, "segment", None);
        let is_inside = |work: &Work| {
            segments.iter().filter(|segment| segment["pid"] == work.pid).any(|segment| {
                let [from, length] = ["ts", "dur"].map(|key| 1e3 * segment[key].as_f64().unwrap());
                from <= work.start as f64 && work.end as f64 <= from + length
            })
        };
        let mut kernels = Vec::new();
        let mut outside = Vec::new();
        for entry in self.record() {
            let (Entry::Kernel(work) | Entry::Copy(work)) = entry else { continue };
            if work.submitted >= start && !is_inside(&work) {
                outside.push(entry.clone());
            }
            if work.submitted >= start && matches!(entry, Entry::Kernel(_)) {
                kernels.push(work);
            }
        }
        assert_eq!(outside, [], "{command:?} on {}", self.driver);
        (kernels, errors)
    }
}
