//! Profiles of programs whose every event is scripted, so that the right answer is known.

use gpuprio_analysis::{Segment, TaskSet, Wait};
use gpuprio_api::{follow::Span, status::Process};
use gpuprio_core::LaunchBurst;
use gpuprio_observe::activity::Activation;
use gpuprio_observe::profile::{RecordedThread, Recording, find_tasks, join_pools, task_set_text};
use std::time::Duration;

const MS: u64 = 1_000_000;
const PID: i32 = 100;

fn ms(time: u64) -> Duration {
    Duration::from_millis(time)
}

/// One process at priority 70, over four seconds. Times are in milliseconds.
struct Script(Recording);

impl Script {
    fn new() -> Self {
        let mut recording = Recording { cores: vec![0, 1, 2], ..Recording::default() };
        recording.timeline.covers = Span::new(MS, 4000 * MS);
        recording.status.poll_interval_ns = MS;
        recording.status.rt_runtime_ns = 950 * MS;
        recording.status.rt_period_ns = 1000 * MS;
        let process =
            Process { pid: PID, title: "robot".into(), priority: 70, ..Process::default() };
        recording.processes.insert(PID, process);
        Self(recording)
    }

    /// Returns its index.
    fn thread(&mut self, name: &str, priority: u32) -> usize {
        let tid = PID + self.0.threads.len() as i32;
        let mut thread =
            RecordedThread { pid: PID, tid, inner_tids: vec![tid], ..Default::default() };
        thread.identity.exe = Some("/opt/robot".into());
        thread.name = name.into();
        thread.priority = priority;
        thread.is_pinned = priority > 0;
        self.0.threads.push(thread);
        self.0.threads.len() - 1
    }

    fn compute(&mut self, thread: usize, start: u64, length: u64) {
        self.compute_finely(thread, start * MS, length * MS);
    }

    /// In nanoseconds.
    fn compute_finely(&mut self, thread: usize, start: u64, length: u64) {
        let (span, runs) = (Span::new(start, start + length), vec![(start, start + length)]);
        self.0.threads[thread].activations.push(Activation { span, waker: None, runs });
    }

    /// The thread waits for `length`, and spins for so much of that.
    fn launch(&mut self, thread: usize, start: u64, length: u64, spinning: u64) {
        let run = LaunchBurst {
            thread: self.0.threads[thread].tid,
            launches: 1,
            start: start * MS,
            end: (start + length) * MS,
            was_awaited: true,
            waiting: spinning * MS,
            ..LaunchBurst::default()
        };
        self.compute(thread, start, spinning);
        self.0.timeline.tracks.entry(PID).or_default().bursts.push(run);
    }

    /// The process is busy whenever a thread has a run.
    fn finish(mut self) -> Recording {
        if let Some(track) = self.0.timeline.tracks.get_mut(&PID) {
            track.bursts.sort_by_key(|run| run.start);
            for run in &track.bursts {
                match track.segments.last_mut() {
                    Some(last) if run.start <= last.end => last.end = last.end.max(run.end),
                    _ => track.segments.push(Span::new(run.start, run.end)),
                }
            }
        }
        join_pools(&mut self.0);
        self.0
    }

    fn set(self) -> TaskSet {
        let set = find_tasks(&self.finish()).set;
        assert_eq!(set.validate(), Ok(()));
        set
    }
}

fn work(head: u64, gpu: u64, tail: u64) -> [Segment; 3] {
    [Segment::cpu(ms(head)), Segment::gpu(ms(gpu), Duration::ZERO), Segment::cpu(ms(tail))]
}

#[test]
fn a_frame_that_runs_into_the_next_is_jitter_and_no_larger_job() {
    let mut script = Script::new();
    let thread = script.thread("robot", 70);
    for job in 1..38 {
        let start = 100 * job + if job == 20 { 65 } else { 0 };
        script.compute(thread, start, 3);
        script.launch(thread, start + 3, 30, 0);
        script.compute(thread, start + 33, 2);
    }
    let [task] = &script.set().tasks[..] else { panic!() };
    assert_eq!(task.segments, work(3, 30, 2));
    assert_eq!(task.period, ms(100));
    assert!((ms(65)..=ms(67)).contains(&task.jitter), "{task:?}");
    assert_eq!(task.wait, Some(Wait::Sleep));
}

#[test]
fn a_spinner_that_is_preempted_while_it_waits_loses_no_cpu_time() {
    let mut script = Script::new();
    let thread = script.thread("robot", 70);
    for start in (100..3800).step_by(100) {
        script.compute(thread, start, 8);
        script.launch(thread, start + 8, 30, 12);
        script.compute(thread, start + 38, 4);
    }
    let [task] = &script.set().tasks[..] else { panic!() };
    assert_eq!(task.segments, work(8, 30, 4));
    assert_eq!(task.wait, Some(Wait::Spin));
}

#[test]
fn threads_that_wait_for_each_others_kernels_get_their_own_gpu_time() {
    let mut script = Script::new();
    let fast = script.thread("fast", 70);
    let slow = script.thread("slow", 60);
    for start in (20..3900).step_by(20) {
        script.compute(fast, start, 1);
        script.launch(fast, start + 1, if start % 200 == 0 { 12 } else { 2 }, 0);
        if start % 200 == 180 {
            script.compute(slow, start + 10, 1);
            script.launch(slow, start + 11, 20, 0);
        }
    }
    let set = script.set();
    let found: Vec<_> = set.tasks.iter().map(|task| (task.period, task.gpu_time())).collect();
    assert_eq!(found, [(ms(20), ms(2)), (ms(200), ms(20))]);
    assert!(set.share_process(0, 1));
}

#[test]
fn a_chain_is_found() {
    let mut random = fastrand::Rng::with_seed(1);
    let mut script = Script::new();
    let camera = script.thread("camera", 80);
    let planner = script.thread("planner", 70);
    for due in (100..3800).step_by(100) {
        let start = due + random.u64(..15);
        script.compute(camera, start, 10);
        script.compute(planner, start + 10, 15);
    }
    let predecessors: Vec<_> = script.set().tasks.iter().map(|task| task.after).collect();
    assert_eq!(predecessors, [None, Some(camera)]);
}

#[test]
fn a_loop_of_1_khz_and_a_single_short_burst_are_seen() {
    let mut script = Script::new();
    let servo = script.thread("servo", 90);
    let logger = script.thread("logger", 80);
    for tick in 10..3990 {
        script.compute_finely(servo, tick * MS, 700_000);
    }
    script.compute_finely(logger, 2000 * MS + 750_000, 2_100_000);
    let [servo, logger] = &script.set().tasks[..] else { panic!() };
    assert_eq!((servo.period, servo.length()), (ms(1), Duration::from_micros(700)));
    assert!(logger.sporadic && logger.length() == Duration::from_micros(2100), "{logger:?}");
}

#[test]
fn threads_that_take_turns_are_one_task_and_those_with_a_beat_each_are_not() {
    let mut random = fastrand::Rng::with_seed(1);
    for (turns, tasks) in [("at random", 1), ("in order", 1), ("none", 3)] {
        let mut script = Script::new();
        let pool = ["pool-0", "pool-1", "pool-2"].map(|name| script.thread(name, 70));
        for job in 2..78 {
            let thread = pool[if turns == "at random" { random.usize(..3) } else { job % 3 }];
            let start = if turns == "none" { 150 * (job / 3) + 12 * (job % 3) } else { 50 * job };
            script.compute(thread, start as u64, 2);
            script.launch(thread, start as u64 + 2, 8, 0);
        }
        let set = script.set();
        assert_eq!(set.tasks.len(), tasks, "{turns}");
        assert_eq!((set.tasks[0].period, set.tasks[0].length()), (ms(50 * tasks as u64), ms(10)));
    }
}

#[test]
fn no_window_of_an_irregular_thread_holds_more_than_its_demand() {
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..20 {
        let mut script = Script::new();
        let thread = script.thread("dds", 70);
        let mut time = 0;
        while time < 3500 {
            time += 8 + random.u64(..20).pow(2);
            script.compute(thread, time, random.u64(1..7));
        }
        let starts: Vec<_> = script.0.threads[0]
            .activations
            .iter()
            .flat_map(|it| (it.span.start..it.span.end).step_by(MS as usize))
            .collect();
        let [task] = &script.set().tasks[..] else { panic!() };
        let [Segment::Cpu { time: demand, .. }] = task.segments[..] else { panic!("{task:?}") };
        let period = task.period.as_nanos() as u64;
        let from =
            |first: &u64| starts.iter().filter(|at| (*first..first + period).contains(at)).count();
        let jobs = 1 + task.jitter.as_nanos().div_ceil(period.into()) as u32;
        assert!(demand * jobs >= ms(starts.iter().map(from).max().unwrap() as u64), "{task:?}");
    }
}

#[test]
fn a_thread_that_is_not_real_time_gets_a_core_off_the_daemons_and_a_rule() {
    let mut script = Script::new();
    let thread = script.thread("robot", 0);
    let namesake = script.thread("robot", 0);
    for start in (100..3800).step_by(100) {
        script.launch(thread, start, 10, 0);
        script.compute(namesake, start + 50, 5);
    }
    let recording = script.finish();
    let findings = find_tasks(&recording);
    // The rule reaches the other thread of that name too.
    let places: Vec<_> = findings.set.tasks.iter().map(|task| (task.cpu, task.priority)).collect();
    assert_eq!(places, [(1, 70), (1, 70)]);
    let text = task_set_text(&recording, &findings);
    assert!(
        text.contains("it is not real-time") && text.contains("#   cpu_priority = 70"),
        "{text}"
    );
}

#[test]
fn endless_work_and_an_exemption_that_cannot_be_seen_are_always_busy() {
    let mut script = Script::new();
    let thread = script.thread("robot", 0);
    for start in (10..3990).step_by(10) {
        script.launch(thread, start, 10, 0);
    }
    let [task] = &script.set().tasks[..] else { panic!() };
    assert!(task.always_busy && task.priority == 0 && task.gpu_level() == 70, "{task:?}");

    let mut script = Script::new();
    script.thread("robot", 0);
    script.0.processes.get_mut(&PID).unwrap().exempt = true;
    let [task] = &script.set().tasks[..] else { panic!() };
    assert!(task.always_busy && task.is_exempt(), "{task:?}");
}
