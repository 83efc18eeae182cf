//! When threads want the CPU, and how much they get.

use super::error::{RecordError, Result};
use crate::profile::{CpuSample, SampledThread};
use gpuprio_api::follow::Span;
use gpuprio_core::{TOP_CPU_PRIORITY, WATCHER_NAME};
use gpuprio_linux::{
    Cores, CpuTimeFile, Pid, Process, Scheduling, StatFile, Thread, ThreadId, all_pids, clock,
    machine, pin_to,
};
use std::collections::BTreeSet;
use std::ffi::CStr;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::thread::JoinHandle;
use std::time::Duration;

const INTERVAL: Duration = Duration::from_millis(1);
/// The name that the emulated GPU's supervisor has in the process list.
pub const EMULATOR_PROCESS: &CStr = c"emulated-gpu";
const DAEMON_PROCESSES: [&str; 2] = ["gpupriod", "gpuprio-guard"];

/// One look at a thread.
#[derive(Clone, Copy)]
struct Reading {
    time: Duration,
    cpu_time: Duration,
}

/// A thread that is being sampled.
struct Probe {
    thread: SampledThread,
    stat: StatFile,
    cpu_time: CpuTimeFile,
    last: Option<Reading>,
}

impl Probe {
    /// `None` for a thread that is of no interest, or cannot be looked at now.
    fn open(process: &Process, thread: Thread<'_>, is_wanted: bool) -> Option<Self> {
        let stat_file = thread.open_stat().ok()?;
        let stat = stat_file.read().ok()?;
        if stat.is_named(WATCHER_NAME) || !(is_wanted || stat.priority.is_real_time()) {
            return None;
        }
        let sampled = SampledThread {
            pid: process.pid().0,
            tid: thread.id().0,
            inner_tid: thread.inner_id().ok()?.0,
            name: stat.name().into(),
            // A kernel thread has none.
            identity: process.identity().unwrap_or_default(),
            priority: stat.priority.get().into(),
            core: stat.core,
            is_pinned: Cores::of(thread.id()).ok()?.iter().len() == 1,
            ..SampledThread::default()
        };
        let cpu_time = thread.open_cpu_time().ok()?;
        Some(Self { thread: sampled, stat: stat_file, cpu_time, last: None })
    }

    fn look(&mut self) -> gpuprio_linux::Result<()> {
        let stat = self.stat.read()?;
        let reading = Reading { cpu_time: self.cpu_time.read()?, time: clock::now() };
        let Some(last) = self.last.replace(reading) else {
            self.thread.found = clock::nanos(reading.time);
            self.thread.cpu_when_found = clock::nanos(reading.cpu_time);
            return Ok(());
        };
        let cpu = clock::nanos(reading.cpu_time.saturating_sub(last.cpu_time));
        if stat.is_runnable() || cpu > 0 {
            let span = Span::new(clock::nanos(last.time), clock::nanos(reading.time));
            self.thread.samples.push(CpuSample { span, cpu, is_runnable: stat.is_runnable() });
            self.thread.core = stat.core;
            self.thread.priority = stat.priority.get().into();
            if !stat.is_named(&self.thread.name) {
                self.thread.name = stat.name().into();
            }
            if let Ok(cores) = Cores::of(ThreadId(self.thread.tid)) {
                self.thread.is_pinned = cores.iter().len() == 1;
            }
        }
        Ok(())
    }
}

/// Samples until no more probes can come. It takes at most a quarter of its core.
fn sample(new_probes: &Receiver<Probe>) -> Vec<SampledThread> {
    let mut probes = Vec::<Probe>::new();
    let mut next = clock::now();
    loop {
        match new_probes.recv_timeout(next.saturating_sub(clock::now())) {
            Ok(probe) => probes.push(probe),
            Err(RecvTimeoutError::Disconnected) => {
                return probes.into_iter().map(|probe| probe.thread).collect();
            }
            Err(RecvTimeoutError::Timeout) => {
                let start = clock::now();
                for probe in &mut probes {
                    // A thread that has ended keeps the samples that it has.
                    let _ = probe.look();
                }
                next = start + INTERVAL.max(4 * (clock::now() - start));
            }
        }
    }
}

/// The analysis charges for the daemon itself, and the emulator stands for hardware.
pub fn is_ours(process: &Process) -> bool {
    if process.pid().0 == std::process::id() as i32 {
        return true;
    }
    let Ok(stat) = process.main_thread().stat() else { return false };
    DAEMON_PROCESSES.iter().any(|name| stat.is_named(name))
        || stat.is_named(&EMULATOR_PROCESS.to_string_lossy())
}

pub struct Sampler {
    probes: Sender<Probe>,
    thread: JoinHandle<Vec<SampledThread>>,
    known: BTreeSet<ThreadId>,
}

impl Sampler {
    pub fn start(daemon_cpu: usize) -> Result<Self> {
        if !machine::has_thread_cpu_times() {
            return Err(RecordError::NoThreadCpuTimes);
        }
        let (probes, new_probes) = mpsc::channel();
        let thread = std::thread::spawn(move || {
            // Without that priority, one core might never give it a turn.
            if Scheduling::fifo(TOP_CPU_PRIORITY).apply(ThreadId::CALLER).is_ok() {
                let _ = pin_to(ThreadId::CALLER, daemon_cpu);
            }
            sample(&new_probes)
        });
        Ok(Self { probes, thread, known: BTreeSet::new() })
    }

    /// Adds every real-time thread on the machine, and all threads of the processes
    /// that are wanted. What cannot be looked at now is tried in the next search.
    pub fn search(&mut self, is_wanted: impl Fn(Pid) -> bool) {
        for pid in all_pids().unwrap_or_default() {
            if let Ok(process) = Process::open(pid)
                && !is_ours(&process)
            {
                self.add_threads(&process, is_wanted(pid));
            }
        }
    }

    fn add_threads(&mut self, process: &Process, is_wanted: bool) {
        for thread in process.threads().unwrap_or_default() {
            if !self.known.contains(&thread.id())
                && let Some(probe) = Probe::open(process, thread, is_wanted)
            {
                self.known.insert(thread.id());
                let _ = self.probes.send(probe);
            }
        }
    }

    pub fn finish(self) -> Vec<SampledThread> {
        drop(self.probes);
        self.thread.join().unwrap_or_default()
    }
}
