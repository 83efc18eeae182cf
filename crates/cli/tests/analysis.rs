//! `gpuprio analyze`, `simulate` and `experiment`, as a user runs them.

use gpuprio_config::document::Document;
use gpuprio_config::{Mode, Policy};
use serde_json::{Value, json};
use std::process::Command;
use tempfile::TempDir;

const CASE_STUDY: &str = include_str!("../../../configs/tasksets/case-study.toml");
const EXAMPLE: &str = include_str!("../../../configs/tasksets/example.toml");

/// A folder with the task set `set.toml`.
struct Desk(TempDir);

struct Printed {
    out: String,
    err: String,
}

impl Desk {
    fn new(set: impl AsRef<[u8]>) -> Self {
        let folder = TempDir::new().unwrap();
        std::fs::write(folder.path().join("set.toml"), set).unwrap();
        Self(folder)
    }

    #[track_caller]
    fn run(&self, arguments: &str, code: i32) -> Printed {
        let mut command = Command::new(env!("CARGO_BIN_EXE_gpuprio"));
        let output = command.args(arguments.split(' ')).current_dir(&self.0).output().unwrap();
        let out = String::from_utf8(output.stdout).unwrap();
        let err = String::from_utf8(output.stderr).unwrap();
        assert_eq!(output.status.code(), Some(code), "{arguments}\n{out}{err}");
        Printed { out, err }
    }

    fn read(&self, name: &str) -> String {
        std::fs::read_to_string(self.0.path().join(name)).unwrap()
    }
}

impl Printed {
    /// One field of each task.
    fn column(&self, field: &str) -> Value {
        let json: Value = serde_json::from_str(&self.out).unwrap();
        json["tasks"].as_array().unwrap().iter().map(|task| task[field].clone()).collect()
    }

    fn policy(&self) -> Policy {
        Policy::from_document(&Document::decode("".as_ref(), self.out.as_bytes()).unwrap()).unwrap()
    }
}

#[track_caller]
fn assert_has(text: &str, part: &str) {
    assert!(text.contains(part), "no {part:?} in:\n{text}");
}

/// A task with a period of 100 ms. Without `segments` among `more`, it has 5 ms of GPU work.
fn task(name: &str, cpu: u32, priority: u32, more: &str) -> String {
    let work = if more.contains("segments") { "" } else { "segments = [{ gpu = \"5ms\" }]\n" };
    let place = format!("cpu = {cpu}\npriority = {priority}");
    format!("[[task]]\nname = \"{name}\"\nperiod = \"100ms\"\n{place}\n{work}{more}\n")
}

#[test]
fn the_papers_methods_give_its_equations_values_and_warn() {
    let desk = Desk::new(CASE_STUDY);
    for (policy, cpu_task) in [("ioctl-suspend", 72_000), ("ioctl-busy", 108_000)] {
        for method in ["paper", "paper-overlap"] {
            let run = desk
                .run(&format!("analyze set.toml --policy {policy} --method {method} --json"), 0);
            assert_eq!(
                run.column("bound_us"),
                json!([15_000, 30_000, cpu_task, 58_000, 78_000, null, null])
            );
            assert_has(&run.err, "unsafe");
        }
    }
}

#[test]
fn the_default_is_the_safe_bound_with_its_slack_and_terms() {
    let desk = Desk::new(CASE_STUDY);
    let run = desk.run("analyze set.toml --json", 0);
    assert_eq!(run.column("bound_us"), json!([13_000, 28_450, 69_000, 56_900, 76_350, null, null]));
    assert_eq!(run.column("slack_us")[0], 87_000);
    assert_eq!(
        run.column("terms")[2][1],
        json!({ "term": "preemption", "task": "mmul_gpu_1", "us": 2000 })
    );
    assert_eq!(run.err, "");
    let table = Vec::from_iter(desk.run("analyze set.toml", 0).out.split_whitespace()).join(" ");
    assert_has(&table, "mmul_gpu_1 2 69/69 150.00 121.55 28.45 14.00 0.00 10.00 4.00 0.45");
}

#[test]
fn a_miss_names_its_largest_term_and_what_helps() {
    let desk = Desk::new(EXAMPLE);
    let out = desk.run("analyze set.toml", 1).out;
    assert_has(&out, "The largest term, 16.00 ms, is the GPU time of \"detector\"");
    assert_has(&out, "pass --assign");
    let run = desk.run("analyze set.toml --assign --json", 0);
    assert_eq!(run.column("gpu_priority"), json!([null, 60, 70, 0]));
}

#[test]
fn bad_input_names_its_line_and_cause() {
    let first = task("a", 1, 20, "");
    let segments = |text: &str| task("b", 2, 10, &format!("segments = [{text}]"));
    for (second, cause) in [
        (task("b", 1, 20, ""), "set.toml:8: task \"b\" has a duplicate priority"),
        (task("b", 2, 20, ""), "duplicate GPU priority"),
        (task("b", 1, 10, "gpu_priority = 30"), "can deadlock"),
        (task("b", 2, 10, "deadline = \"101ms\""), "beyond its period"),
        (task("b", 2, 10, "").replace("100ms", "0ms"), "zero period"),
        (task("b", 2, 10, "").replace("100ms", "9999999999999s"), "`period` must be from"),
        (task("b", 2, 0, "gpu_priority = 5"), "best effort on only one"),
        (task("a", 2, 10, ""), "name of an earlier task"),
        (task("b", 2, 10, "dedline = \"1ms\""), "did you mean `deadline`?"),
        (task("b", 2, 10, "match = { nmae = \"b\" }"), "did you mean `name`?"),
        (task("b", 2, 10, "budget = \"1s\""), "exceeds its period"),
        (segments(""), "`segments` is empty"),
        (segments("{ gpu = 5 }"), "has no unit"),
        (segments("{ gpu = \"0ms\" }"), "zero length"),
        (segments("{ cpu = \"1ms\", gpu = \"1ms\" }"), "either `cpu` or `gpu`"),
        (segments("{ cpu = \"1ms\", launches = 2 }"), "belongs to a `gpu` segment"),
        (segments("{ cpu = \"1ms\", best = \"2ms\" }"), "exceeds its worst case"),
        (first.repeat(512), "limit of 512 tasks"),
    ] {
        let desk = Desk::new(first.clone() + &second);
        for command in ["analyze set.toml", "simulate set.toml"] {
            let run = desk.run(command, 2);
            assert_has(&run.err, cause);
            assert_eq!(run.out, "");
        }
    }
    assert_has(&Desk::new("").run("analyze set.toml", 2).err, "no [[task]]");
}

#[test]
fn overload_and_limits_are_verdicts_with_every_bound_that_exists() {
    let hog = |name, priority| task(name, 1, priority, "segments = [{ cpu = \"60ms\" }]");
    for (set, cause, bounds) in [
        (hog("a", 2) + &hog("b", 1), "Core 1 is overloaded", json!([60_000, null])),
        (task("a", 1, 1, "").replace("5ms", "96ms"), "`rt_runtime`", json!([97_000])),
        (task("a", 1, 1, "budget = \"5ms\""), "`budget`", json!([6000])),
    ] {
        let run = Desk::new(set).run("analyze set.toml --json", 1);
        assert_has(&run.out, cause);
        assert_eq!(run.column("bound_us"), bounds);
    }
}

#[test]
fn doubts_about_the_model_are_warnings() {
    let twin = |name, cpu| task(name, cpu, cpu, "match = { name = \"x\" }");
    for (set, doubt) in [
        (task("a", 0, 1, ""), "`daemon_cpu`"),
        (task("a", 1, 2, "") + &task("b", 1, 1, ""), "no room for the watcher"),
        (twin("a", 1) + &twin("b", 2), "threads of one process"),
        (task("a", 1, 1, "segments = [{ cpu = \"96ms\" }]"), "sched_rt_runtime_us"),
    ] {
        assert_has(&Desk::new(set).run("analyze set.toml", 0).err, doubt);
    }
}

#[test]
fn a_file_saved_on_windows_reads_the_same() {
    let text = format!("\u{feff}{}", CASE_STUDY.replace('\n', "\r\n").replace("450us", "0.45 MS"));
    let saved: Vec<_> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
    let [plain, saved] =
        [CASE_STUDY.into(), saved].map(|set| Desk::new(set).run("analyze set.toml", 0).out);
    assert_eq!(plain, saved);
}

#[test]
fn emitted_rules_are_a_valid_policy() {
    let set = [
        task("wide", 1, 500, "match = { exe = \"/opt/**\" }\nbudget = \"20.5ms\""),
        task("narrow", 2, 500, "match = { exe = \"/opt/**\", arg = [\"-x\", \"y\"], user = 0 }"),
        task("thread", 3, 500, "segments = [{ cpu = \"1ms\" }]"),
        task("bare", 2, 300, ""),
        task("batch", 2, 0, ""),
    ];
    let desk = Desk::new(set.concat());
    let printed = desk.run("analyze set.toml --policy kthread-busy --assign --emit-rules", 0);
    desk.run("analyze set.toml --policy kthread-busy --assign --emit-rules policy.toml --json", 0);
    assert_eq!(printed.out, desk.read("policy.toml"));
    assert_has(&desk.run("check policy.toml", 0).out, "3 rules");

    let policy = printed.policy();
    let rules = policy
        .rules
        .iter()
        .map(|r| (r.name.as_str(), r.priority.unwrap().get(), r.conditions.len()));
    assert_eq!(Vec::from_iter(rules), [("narrow", 2, 4), ("bare", 1, 1), ("wide", 3, 1)]);
    assert_eq!(policy.rules[2].budget.unwrap().runtime.as_micros(), 20_500);
    assert_eq!(policy.settings.mode, Mode::Kthread);
}

#[test]
fn rules_that_cannot_be_written_are_refused() {
    let twin = |name, cpu| task(name, cpu, cpu, "match = { name = \"x\" }");
    let twins = Desk::new(twin("a", 1) + &twin("b", 2));
    assert_has(&twins.run("analyze set.toml --emit-rules", 2).err, "same `match`");
    let crowd: String = (1..=100).map(|n| task(&format!("t{n}"), 1, n, "")).collect();
    assert_has(&Desk::new(crowd).run("analyze set.toml --emit-rules", 2).err, "only 99 priorities");
    let desk = Desk::new(CASE_STUDY);
    desk.run("analyze set.toml --emit-rules ./set.toml", 2);
    desk.run("analyze set.toml --json --emit-rules", 2);
    assert_eq!(desk.read("set.toml"), CASE_STUDY);
}

#[test]
fn names_stay_text() {
    let name = r#"<b>&\"\n\u001b[2J\u009b\\"#;
    let desk = Desk::new(task(name, 0, 2, "") + &task("late", 2, 1, "deadline = \"7ms\""));
    let drawn = desk.run("simulate set.toml --svg picture.svg", 1);
    let report = desk.run("analyze set.toml", 1);
    let emitted = desk.run("analyze set.toml --emit-rules", 1);
    let picture = desk.read("picture.svg");
    for text in
        [&drawn.out, &drawn.err, &report.out, &report.err, &emitted.out, &emitted.err, &picture]
    {
        assert!(!text.contains(['\u{1b}', '\u{9b}']) && !text.contains("\"\n\\"), "{text}");
    }
    assert_has(&picture, "&lt;b&gt;&amp;");
    assert_eq!(emitted.policy().rules[0].name, "<b>&\"\n\u{1b}[2J\u{9b}\\");
}

#[test]
fn a_search_finds_worse_than_a_common_start_and_stays_within_the_bounds() {
    let desk = Desk::new(CASE_STUDY);
    assert_eq!(desk.run("simulate set.toml --json", 0).column("worst_us")[0], 12_000);
    let [found, again] = [(); 2].map(|()| desk.run("simulate set.toml --search 500 --json", 0));
    assert_eq!(found.column("worst_us")[0], 13_000);
    assert_eq!(found.out, again.out);
    assert_has(&desk.run("simulate set.toml --search 5 --task nobody", 2).err, "no task");
    assert_has(
        &Desk::new(EXAMPLE).run("simulate set.toml --search 500", 1).out,
        "misses its deadline",
    );
}

#[test]
fn an_experiment_depends_only_on_its_seed() {
    let desk = Desk::new("");
    let [one, again, other] = [("a", 1), ("b", 1), ("c", 2)].map(|(out, seed)| {
        desk.run(&format!("experiment --sweep utilisation --sets 20 --seed {seed} --out {out}"), 0);
        desk.read(&format!("{out}/compare-utilisation.csv"))
    });
    assert!(one == again && one != other);
    assert!(one.starts_with("utilisation,ioctl-suspend safe assign,"));
    assert_has(&one, "\n0.1,100.00,");
    assert_has(&desk.read("a/overlap-utilisation.svg"), "plain-busy");
    assert_has(&desk.read("a/priorities-utilisation.csv"), "kthread-busy paper assign");
}

#[test]
fn the_hunt_fails_only_when_a_term_is_left_out() {
    let desk = Desk::new("");
    assert_has(&desk.run("experiment hunt --schedules 20000", 0).out, "20,000 schedules");
    let run = desk.run("experiment hunt --schedules 20000 --without linger --svg found.svg", 1);
    assert_has(&run.out, "above its bound");
    assert_has(&desk.read("found.svg"), "above its bound");
    assert_has(&desk.run("experiment terms --schedules 1", 1).out, "NONE");
}
