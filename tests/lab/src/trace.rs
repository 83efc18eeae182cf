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

/// What a program did on the GPU, and how much of it the interposer saw.
pub struct Traced {
    pub kernels: Vec<Work>,
    pub copies: usize,
    /// The calls that its segments have counted.
    pub launches: usize,
    pub errors: String,
}

impl Traced {
    /// Without graphs, each kernel and each copy has a call of its own.
    #[track_caller]
    pub fn assert_all_was_counted(&self) {
        assert_eq!(self.launches, self.kernels.len() + self.copies);
    }
}

impl Lab {
    /// Runs a program at priority 70 to its end. It must succeed, with its kernels inside
    /// segments. A thread that loses its CPU inside the driver's call also loses its segment
    /// until that call returns, so one kernel in 200 may begin early.
    #[track_caller]
    pub fn run_in_segments(&self, command: &mut Command) -> Traced {
        let start = now();
        let trace = start_trace(&mut self.gpuprio("trace --clock monotonic -o segments.json"));
        command.env("LD_PRELOAD", "libgpuprio.so").env("GPUPRIO_PRIORITY", "70");
        let (code, output, errors) = finish(command);
        assert_eq!(code, 0, "{command:?}\n{output}{errors}");
        let trace = finish_trace(self, trace, "segments.json");
        assert_eq!(trace["metadata"]["lost_events"], 0);
        let segments = slices(&trace, "segment", None);
        let launches = segments.iter().map(|segment| segment["args"]["launches"].as_u64().unwrap());
        let launches = launches.sum::<u64>() as usize;
        let mut traced = Traced { kernels: Vec::new(), copies: 0, launches, errors };
        for entry in self.record() {
            match entry {
                Entry::Kernel(work) if work.submitted >= start => traced.kernels.push(work),
                Entry::Copy(work) if work.submitted >= start => traced.copies += 1,
                _ => {}
            }
        }
        let is_inside = |kernel: &Work| {
            segments.iter().filter(|segment| segment["pid"] == kernel.pid).any(|segment| {
                let [from, length] = ["ts", "dur"].map(|key| 1e3 * segment[key].as_f64().unwrap());
                from <= kernel.start as f64 && kernel.end as f64 <= from + length
            })
        };
        let outside: Vec<_> = traced.kernels.iter().filter(|kernel| !is_inside(kernel)).collect();
        let count = traced.kernels.len();
        println!("on {}, {} of {count} kernels were outside a segment", self.driver, outside.len());
        assert!(outside.len() <= count.div_ceil(200), "{command:?}: {outside:?}");
        traced
    }
}
