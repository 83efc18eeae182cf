//! Jobs of priority 90, beside an always-busy priority 10 and three hogs, on
//! the default policy. `ISOLATION_JOBS` says how many run on each backend.

use crate::lab::*;
use gpuprio_emulator::record::Work;

/// The part of a job in which no lower work may run begins here.
enum Protection {
    /// The lower ones were parked already.
    FromTheStart,
    /// The end of its first update.
    From(u64),
    /// No update parks them.
    Never,
}

/// What the record says of the lower processes.
struct Parking {
    updates: Vec<Update>,
    lower: Vec<i32>,
    /// The stock driver has an entry for each TSG that one update takes off.
    entries_per_update: usize,
    linger: u64,
}

impl Parking {
    fn parks_all(&self, update: &Update) -> bool {
        self.lower.iter().all(|pid| update.parked.contains(pid))
    }

    fn protection(&self, job: &Work, previous_end: u64) -> Protection {
        let first = self.updates.partition_point(|update| update.start <= job.submitted);
        let last = self.updates.partition_point(|update| update.start < job.end);
        let inside = &self.updates[first..last];
        let was_parked = self.updates[..first].last().is_some_and(|last| self.parks_all(last));
        // After `linger`, the update that ends the previous job may be on its way.
        let continues_previous = job.submitted < previous_end + self.linger;
        if was_parked && (inside.is_empty() || continues_previous) {
            return Protection::FromTheStart;
        }
        let entries = inside.iter().skip_while(|update| !self.parks_all(update));
        let entries = entries.take_while(|update| self.parks_all(update));
        match entries.take(self.entries_per_update).last() {
            Some(entry) => Protection::From(entry.end),
            None => Protection::Never,
        }
    }
}

/// With random pauses, so that a throttle meets jobs in every phase. Some follow at once.
fn run_jobs(lab: &Lab, count: usize) -> Vec<Work> {
    let mut random = fastrand::Rng::with_seed(1);
    let mut task = lab.puppet(90);
    for _ in 0..count {
        task.obey("run 0 10");
        pause(random.u64(..46));
    }
    lab.kernel(&task, count - 1);
    lab.kernels(&task)
}

fn assert_isolated(driver: &'static str) {
    let count = setting("ISOLATION_JOBS", 150) as usize;
    let lab = Lab::new(driver, "");
    let hogs = [(); 3].map(|()| lab.hog());
    let mut busy = lab.puppet(10);
    busy.obey(&format!("launch 0 {ENDLESS}"));
    let jobs = run_jobs(&lab, count);

    let lower: Vec<_> = hogs.iter().chain([&busy]).collect();
    let parking = Parking {
        updates: lab.updates(),
        lower: lower.iter().map(|client| client.pid).collect(),
        entries_per_update: if driver == "stock" { lower.len() } else { 1 },
        linger: lab.status().linger_ns,
    };
    let mut disturbed = Vec::new();
    let mut unprotected = Vec::new();
    let mut previous_end = 0;
    for job in &jobs {
        let start = match parking.protection(job, previous_end) {
            Protection::FromTheStart => job.submitted,
            Protection::From(start) => start,
            Protection::Never => job.end,
        };
        if lower.iter().any(|client| lab.gpu_time(client, start, job.end) > 0) {
            disturbed.push(job);
        }
        // Alone, it would have been over by then.
        if start >= job.submitted + job.length {
            unprotected.push(job);
        }
        previous_end = job.end;
    }

    let start = jobs[0].submitted;
    let left = previous_end - start - jobs.iter().map(|job| job.length).sum::<u64>();
    let best_effort: u64 = hogs.iter().map(|hog| lab.gpu_time(hog, start, previous_end)).sum();
    let share = 100.0 * best_effort as f64 / left as f64;
    let longest = jobs.iter().map(|job| job.end - job.submitted).max().unwrap() as f64 / 1e6;
    println!(
        "{driver}: of {count} jobs, {} had lower work after their first update, and {} had no \
         update within their own length. The longest took {longest:.1} ms. Best-effort work \
         got {share:.1}% of the rest.",
        disturbed.len(),
        unprotected.len(),
    );
    assert!(disturbed.is_empty(), "{disturbed:?}");
    // A noisy machine can keep the daemon from its core for the length of a job.
    assert!(unprotected.len() <= 1 + count / 100, "{unprotected:?}");
    assert!(share >= 2.0);
    lab.assert_no_watchdog();
}

#[test]
fn on_nvgpu_no_lower_work_runs_inside_a_job_and_best_effort_gets_its_share() {
    assert_isolated("patched");
}

#[test]
fn on_stock_no_lower_work_runs_inside_a_job_and_best_effort_gets_its_share() {
    assert_isolated("stock");
}
