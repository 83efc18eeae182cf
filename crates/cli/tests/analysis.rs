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
        command.env("GPUPRIO_SOCKET", self.0.path().join("no-daemon"));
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
    for (variant, cpu_task) in [("ioctl-suspend", 72_000), ("ioctl-busy", 108_000)] {
        for method in ["paper", "paper-overlap"] {
            let run = desk
                .run(&format!("analyze set.toml --variant {variant} --method {method} --json"), 0);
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
    assert_has(&out, " ms, but its deadline is 30.00 ms.");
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
        (task("b", 2, 10, "after = \"c\""), "names \"c\", but there is no such task"),
        (task("b", 2, 10, "after = \"b\""), "set.toml:8: task \"b\" comes `after` itself"),
        (task("b", 2, 10, "after = \"a\"").replace("100ms", "50ms"), "another period"),
        (task("b", 2, 10, "wait = \"spinn\""), "did you mean `spin`?"),
        (task("b", 2, 10, "[[chain]]\nname = \"c\"\ntasks = [\"a\", \"x\"]"), "no such task"),
        (segments("{ cpu = \"1ms\", gap = \"1us\" }"), "belongs to a `gpu` segment"),
        (task("b", 1, 10, "gpu_priority = 30"), "can deadlock"),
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
        (hog("a", 2) + &hog("b", 1), "Core 1 is overloaded", json!([null, null])),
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
        (
            task("a", 1, 1, "segments = [{ cpu = \"1s\" }]").replace("100ms", "9s"),
            "sched_rt_runtime_us",
        ),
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
    let printed = desk.run("analyze set.toml --variant kthread-busy --assign --emit-rules", 0);
    desk.run("analyze set.toml --variant kthread-busy --assign --emit-rules policy.toml --json", 0);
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
fn the_verdict_has_its_platform_its_chains_and_its_headroom() {
    let chain = "[[chain]]\nname = \"both\"\ntasks = [\"a\", \"b\"]\ndeadline = \"20ms\"\n";
    let set = task("a", 1, 2, "").replace("100ms", "30 Hz")
        + &task("b", 2, 1, "after = \"a\"").replace("period = \"100ms\"\n", "")
        + chain;
    let out = Desk::new(&set).run("analyze set.toml --json", 0).out;
    let report: Value = serde_json::from_str(&out).unwrap();
    let bound = |task: usize| report["tasks"][task]["bound_us"].as_u64().unwrap();
    assert_eq!(report["chains"][0]["name"], "both");
    assert_eq!(report["chains"][0]["bound_us"], bound(0) + bound(1));
    assert_eq!([&report["backend"], &report["preemption"]], ["nvgpu", "cilp"]);
    assert!(report["tasks"][0]["gpu_headroom_us"].as_u64() > Some(1000));
    assert!(report["epsilon_headroom_us"].as_u64() > Some(100));

    let late = Desk::new(set.replace("20ms", "10ms")).run("analyze set.toml", 1).out;
    assert_has(&late, "Chain \"both\" may take");
    let gated = Desk::new(format!("backend = \"gate\"\n{set}")).run("analyze set.toml --json", 1);
    assert_eq!(gated.column("bound_us"), json!([null, null]));
    assert_has(&gated.out, "cannot stop work that is in flight");
}

#[test]
fn an_exempt_process_whose_work_is_not_stated_counts_as_endless() {
    let bound = |more: &str| {
        let camera = format!("[[task]]\nname = \"camera\"\ncpu = 2\npriority = 0\n{more}");
        let desk = Desk::new(task("a", 1, 2, "") + &camera);
        desk.run("analyze set.toml --json", 0).column("bound_us")[0].as_u64().unwrap()
    };
    assert_eq!(bound("exempt = true"), bound("exempt = true\nalways_busy = true"));
    assert!(bound("exempt = true") > 2 * bound("always_busy = true"));
}

#[test]
fn a_policy_keeps_its_own_rules_and_comments_however_often_it_is_written() {
    let shipped = include_str!("../../../configs/gpuprio.toml");
    let above =
        "[[rule]] # mine\nname = \"llm\"\nmatch = { name = \"llm\", user = 0 }\npriority = 90\n";
    let desk = Desk::new(EXAMPLE);
    let saved = format!("\u{feff}{shipped}{above}").replace('\n', "\r\n");
    std::fs::write(desk.0.path().join("policy.toml"), saved).unwrap();
    let warnings = desk.run("analyze set.toml --assign --emit-rules policy.toml", 0).err;
    assert_has(&warnings, "rule \"llm\" gives a program priority 90");
    assert_has(&warnings, "cannot make task \"control\" run at priority 80 on core 1");
    let first = desk.read("policy.toml");
    for line in shipped.lines().chain(above.lines()) {
        assert_has(&first, line);
    }
    desk.run("analyze set.toml --emit-rules policy.toml", 1);
    assert_has(&desk.read("policy.toml"), "NOT SCHEDULABLE");
    desk.run("analyze set.toml --assign --emit-rules policy.toml", 0);
    assert_eq!(desk.read("policy.toml"), first);

    let policy = Printed { out: first, err: String::new() }.policy();
    let names: Vec<_> = policy.rules.iter().map(|rule| rule.name.as_str()).collect();
    assert_eq!(names, ["planner", "detector", "camera", "llm"]);
    assert!(policy.rules[1].fixed && policy.rules[1].cpus == Some(vec![2]));
    assert_eq!(policy.rules[1].cpu_priority.map(|priority| priority.get()), Some(70));
    assert_eq!(policy.settings.unmatched_priority.map(|priority| priority.get()), Some(0));
}

#[test]
fn a_file_that_is_no_policy_is_not_overwritten_and_a_released_one_is_replaced() {
    let desk = Desk::new(EXAMPLE);
    let path = desk.0.path().join("policy.toml");
    std::fs::write(&path, "my notes").unwrap();
    assert_has(
        &desk.run("analyze set.toml --assign --emit-rules policy.toml", 2).err,
        "policy.toml:1",
    );
    assert_eq!(desk.read("policy.toml"), "my notes");

    let released = "# Written by `gpuprio analyze` for ioctl-suspend.\n\n[daemon]\ncpu = 0\n\n\
                    [[rule]]\nname = \"planner\"\nmatch = { name = \"old\" }\npriority = 9\n";
    std::fs::write(&path, released).unwrap();
    desk.run("analyze set.toml --assign --emit-rules policy.toml", 0);
    assert!(!desk.read("policy.toml").contains("old"));
}

#[test]
fn the_threads_of_a_process_share_one_rule() {
    let more = "process = \"node\"\nmatch = { name = \"node\", user = 0 }";
    let desk = Desk::new(task("fast", 1, 70, more) + &task("slow", 2, 60, "process = \"node\""));
    let policy = desk.run("analyze set.toml --emit-rules", 0).policy();
    let [rule] = &policy.rules[..] else { panic!("{policy:?}") };
    let thread = |thread: &gpuprio_policy::ThreadRule| {
        (thread.written_name(), thread.priority.unwrap().get(), thread.cpus.clone().unwrap())
    };
    let threads: Vec<_> = rule.threads.iter().map(thread).collect();
    assert_eq!(threads, [("fast".into(), 70, vec![1]), ("slow".into(), 60, vec![2])]);
    // Their threads may have other names, but then have these CPU priorities.
    assert!(rule.per_thread);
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

#[test]
fn a_lead_is_charged_to_lower_tasks_and_emitted_and_no_other_is_inherited() {
    let set = |lead: &str| {
        let task = |name, core, priority, more| {
            format!(
                "[[task]]\nname = '{name}'\nperiod = '50ms'\ncpu = {core}\npriority = {priority}\n\
                 segments = [{{ gpu = '5ms' }}]\n{more}\n"
            )
        };
        task("high", 1, 70, lead) + &task("low", 2, 60, "")
    };
    let bounds = |desk: &Desk| desk.run("analyze set.toml --json", 0).column("bound_us");
    let plain = Desk::new(set(""));
    let led = Desk::new(set("lead = '1ms'"));
    // Two leads can fall into the lower job, each of 2 ms and with two updates.
    assert_eq!(bounds(&led)[0], bounds(&plain)[0]);
    assert!(bounds(&led)[1].as_u64().unwrap() >= bounds(&plain)[1].as_u64().unwrap() + 8000);
    assert!(led.run("analyze set.toml --emit-rules", 0).out.contains("lead = \"1ms\""));

    let own = "[[rule]]\nname = 'own'\nmatch = { name = 'high' }\npriority = 5\nlead = '3ms'\n";
    std::fs::write(plain.0.path().join("policy.toml"), own).unwrap();
    let printed = plain.run("analyze set.toml --emit-rules policy.toml", 0);
    assert!(printed.err.contains("has a `lead`, which is off"), "{}", printed.err);
    let document = Document::read(&plain.0.path().join("policy.toml")).unwrap();
    assert_eq!(Policy::from_document(&document).unwrap().rules[0].lead, Some(Default::default()));
}

#[test]
fn a_simulation_names_its_variant_and_a_worst_schedule_its_task() {
    let desk = Desk::new(EXAMPLE);
    assert_has(&desk.run("simulate set.toml --assign --variant ioctl-busy", 0).out, "ioctl-busy");
    desk.run("simulate set.toml --assign --search 20 --task planner --svg worst.svg", 0);
    assert!(desk.read("worst.svg").contains("The worst schedule found for planner"));
}

#[test]
fn a_task_without_an_end_has_no_worst_response() {
    let desk = Desk::new(include_str!("../../../configs/tasksets/robot.toml"));
    let table = desk.run("simulate set.toml", 0).out;
    let row = table.lines().find_map(|line| line.strip_prefix("language model")).unwrap();
    assert_eq!(row.split_whitespace().collect::<Vec<_>>(), ["-"; 3]);
}
