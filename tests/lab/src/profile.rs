//! `gpuprio profile` on the demo's tasks.

use super::{Lab, Program, eventually, succeed};
use std::path::PathBuf;

/// The demo's real-time tasks: name, period and GPU time in milliseconds.
pub const DEMO: [(&str, f64, f64); 5] = [
    ("histogram", 100.0, 10.0),
    ("mmul_gpu_1", 150.0, 12.0),
    ("mmul_cpu", 200.0, 0.0),
    ("projection", 300.0, 15.0),
    ("dxtc", 400.0, 16.0),
];

/// In milliseconds.
#[derive(Debug)]
pub struct Profiled {
    pub period: f64,
    /// The longest time of its first GPU segment, and the median.
    pub gpu: Option<(f64, f64)>,
    pub text: String,
}

fn millis_after(text: &str, before: &str, end: char) -> Option<f64> {
    let time = text.split_once(before)?.1.split(end).next()?;
    Some(gpuprio_config::parse_duration(time).unwrap().as_secs_f64() * 1e3)
}

/// The file, the tasks of [`DEMO`] in it, and the demo, which runs on for a while.
pub fn profile_of_the_demo(lab: &Lab, seconds: u32) -> (PathBuf, [Profiled; 5], Program) {
    let demo = Program::spawn(&mut lab.gpuprio(&format!("demo --load --seconds {}", seconds + 30)));
    let has_begun = |p: &gpuprio_api::status::Process| p.title == "dxtc" && p.segments > 1;
    eventually("the tasks run", || lab.status().processes.into_iter().find(has_begun));
    succeed(&mut lab.gpuprio(&format!("profile --seconds {seconds} -o tasks.toml")));
    let all = std::fs::read_to_string(lab.room.path("tasks.toml")).unwrap();
    let tasks = DEMO.map(|(name, ..)| {
        let text =
            all.split("[[task]]").find(|task| task.starts_with(&format!("\nname = \"{name}\"")));
        let text = text.unwrap_or_else(|| panic!("{name} is missing:\n{all}"));
        let gpu =
            millis_after(text, "{ gpu = \"", '"').zip(millis_after(text, "have a median of ", '.'));
        Profiled {
            period: millis_after(text, "\nperiod = \"", '"').unwrap(),
            gpu,
            text: text.into(),
        }
    });
    (lab.room.path("tasks.toml"), tasks, demo)
}
