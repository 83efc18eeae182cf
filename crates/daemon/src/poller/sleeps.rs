//! Whether a polled process sleeps while it waits for the GPU. It then looks idle
//! just when it needs protection.
//!
//! The GPU's work cannot be seen, so this goes by the shape of the jobs. A thread
//! that spins sleeps once for each time that it is seen at work: at the job's
//! end. One that sleeps while it waits does so at least twice, or is not seen at all.

use super::threads::Sample;
use gpuprio_core::Time;
use gpuprio_linux::ThreadId;
use std::time::Duration;

/// A window is judged once it is this long, and holds this many sleeps.
const WINDOW: Duration = Duration::from_millis(500);
const SLEEPS_PER_WINDOW: u64 = 3;
/// A program's start has sleeps of its own, so one window proves nothing.
const WINDOWS_IN_A_ROW: u32 = 2;
/// Between the one of a thread that spins and the two of one that sleeps.
const SLEEPS_PER_STRETCH: f64 = 1.75;
/// For this long after its last stretch of work, a thread counts as the one that works.
const MEMORY: Duration = Duration::from_secs(5);

struct Window {
    start: Time,
    /// The thread that works, and how often it had slept before.
    worker: Option<(ThreadId, u64)>,
    /// How often the process was seen to become busy.
    stretches: u64,
    /// How often it ran between two passes, and was seen in neither.
    unseen_bursts: u64,
}

pub struct SleepDetector {
    window: Window,
    next_judgement: Time,
    was_runnable: Option<ThreadId>,
    /// The last thread that was runnable in two passes in a row, and when.
    worker: Option<(ThreadId, Time)>,
    sleepy_windows: u32,
}

impl SleepDetector {
    pub fn new(now: Time) -> Self {
        Self {
            window: Window { start: now, worker: None, stretches: 0, unseen_bursts: 0 },
            next_judgement: now + WINDOW,
            was_runnable: None,
            worker: None,
            sleepy_windows: 0,
        }
    }

    /// Takes one pass, and returns the verdict so far. `sleeps_of` gives a
    /// thread's count of sleeps.
    pub fn observe(
        &mut self,
        now: Time,
        sample: Sample,
        sleeps_of: impl Fn(ThreadId) -> Option<u64>,
    ) -> bool {
        match (self.was_runnable, sample.runnable) {
            (None, None) => self.window.unseen_bursts += u64::from(sample.has_run),
            (None, Some(_)) => self.window.stretches += 1,
            (Some(before), Some(thread)) if before == thread => self.worker = Some((thread, now)),
            (Some(_), _) => {}
        }
        self.was_runnable = sample.runnable;
        if now >= self.next_judgement {
            self.next_judgement = now + WINDOW;
            self.judge(now, sleeps_of);
        }
        self.sleepy_windows >= WINDOWS_IN_A_ROW
    }

    fn judge(&mut self, now: Time, sleeps_of: impl Fn(ThreadId) -> Option<u64>) {
        let recent = self.worker.filter(|(_, seen)| now - *seen < MEMORY);
        let worker = recent.and_then(|(thread, _)| Some((thread, sleeps_of(thread)?)));
        let sleeps = match (self.window.worker, worker) {
            (Some((then, before)), Some((thread, count))) if then == thread => {
                Some(count.saturating_sub(before))
            }
            (None, None) => Some(self.window.unseen_bursts),
            _ => None,
        };
        match sleeps {
            Some(..SLEEPS_PER_WINDOW) if now - self.window.start < MEMORY => return,
            Some(sleeps @ SLEEPS_PER_WINDOW..) => {
                let is_sleepy = sleeps as f64 >= SLEEPS_PER_STRETCH * self.window.stretches as f64;
                self.sleepy_windows =
                    if is_sleepy { self.sleepy_windows.saturating_add(1) } else { 0 };
            }
            // Too little has happened, or another thread works now.
            Some(_) | None => {}
        }
        self.window = Window { start: now, worker, stretches: 0, unseen_bursts: 0 };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Plays 4 s of jobs, a pass for each letter: `R` finds the thread runnable, `r`
    /// finds that it has run and gone to sleep, `h` that a helper has, and `.` nothing.
    fn is_ever_flagged(job: &str) -> bool {
        let mut detector = SleepDetector::new(Time::ZERO);
        let mut sleeps = 0;
        let passes = job.chars().cycle().zip(1..4000);
        passes.into_iter().any(|(pass, millisecond)| {
            sleeps += u64::from(pass == 'r');
            let runnable = (pass == 'R').then_some(ThreadId(1));
            let sample = Sample { runnable, has_run: pass != '.' };
            detector.observe(Time::from_millis(millisecond), sample, |_| Some(sleeps))
        })
    }

    #[test]
    fn a_task_that_sleeps_inside_its_jobs_is_flagged() {
        assert!(is_ever_flagged("r.........r......................"));
        assert!(is_ever_flagged("RRRRRr.........r................."));
    }

    #[test]
    fn a_task_that_spins_or_does_nothing_is_not() {
        assert!(!is_ever_flagged("RRRRRRRRRRr......................"));
        assert!(!is_ever_flagged("RRRRRRRRRRr...h...h...h...h...h.."));
        assert!(!is_ever_flagged("R"));
        assert!(!is_ever_flagged("."));
    }
}
