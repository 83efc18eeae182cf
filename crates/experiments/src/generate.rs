//! Random task sets, from the parameter table of Wang et al.

use fastrand::Rng;
use gpuprio_analysis::{Segment, Task, TaskSet};
use std::ops::RangeInclusive;
use std::time::Duration;

/// What to draw from, uniformly. The default is the paper's table.
#[derive(Clone, Debug, PartialEq)]
pub struct Parameters {
    /// The number of cores with tasks. The daemon gets one more.
    pub cores: usize,
    /// The number of tasks on a core.
    pub tasks_per_core: RangeInclusive<usize>,
    /// The chance that a task uses the GPU.
    pub gpu_tasks: RangeInclusive<f64>,
    /// Σ (C + G) / T on a core.
    pub utilisation: RangeInclusive<f64>,
    /// T in milliseconds.
    pub period_ms: RangeInclusive<f64>,
    /// The number of GPU segments of a task that has any.
    pub segments: RangeInclusive<usize>,
    /// G / C
    pub gpu_to_cpu: RangeInclusive<f64>,
    /// Gᵐ / G
    pub misc: RangeInclusive<f64>,
    /// The share of tasks that are best effort.
    pub best_effort: f64,
    /// Adds what the paper adds to show overlap: a heavy CPU task with a short
    /// period on each of two cores, and a task with long GPU segments.
    pub favours_overlap: bool,
}

impl Default for Parameters {
    fn default() -> Self {
        Self {
            cores: 4,
            tasks_per_core: 3..=6,
            gpu_tasks: 0.4..=0.6,
            utilisation: 0.4..=0.6,
            period_ms: 30.0..=500.0,
            segments: 1..=3,
            gpu_to_cpu: 0.2..=2.0,
            misc: 0.1..=0.3,
            best_effort: 0.0,
            favours_overlap: false,
        }
    }
}

/// A task before it has segments.
struct Outline {
    core: usize,
    utilisation: f64,
    period_ms: f64,
    uses_gpu: bool,
}

fn draw(rng: &mut Rng, range: &RangeInclusive<f64>) -> f64 {
    range.start() + rng.f64() * (range.end() - range.start())
}

/// Bini and Buttazzo's UUniFast: `count` shares of `total`, each split as likely as any.
fn uunifast(rng: &mut Rng, mut total: f64, count: usize) -> Vec<f64> {
    let share = |after: usize| {
        let rest = if after == 0 { 0.0 } else { total * rng.f64().powf(1.0 / after as f64) };
        std::mem::replace(&mut total, rest) - rest
    };
    (0..count).rev().map(share).collect()
}

/// In whole microseconds.
fn millis(time: f64) -> Duration {
    Duration::from_micros((time * 1e3).round() as u64)
}

/// `share` of the indices below `count`.
fn choose(rng: &mut Rng, count: usize, share: f64) -> Vec<usize> {
    let mut indices: Vec<_> = (0..count).collect();
    rng.shuffle(&mut indices);
    indices.truncate((share * count as f64).round() as usize);
    indices
}

impl Parameters {
    fn outlines(&self, rng: &mut Rng) -> Vec<Outline> {
        let mut outlines = Vec::new();
        let mut added = Vec::new();
        for core in 0..self.cores {
            let whole = draw(rng, &self.utilisation);
            let mut left = whole;
            // The paper gives no figures for these. They count toward the core's utilisation.
            let extras =
                [(core < 2, 0.4, 10.0..=30.0, false), (core < 1, 0.4, 400.0..=500.0, true)];
            for (_, share, period_ms, uses_gpu) in
                extras.iter().filter(|e| e.0 && self.favours_overlap)
            {
                let utilisation = share * whole;
                let period_ms = draw(rng, period_ms);
                added.push(Outline { core, utilisation, period_ms, uses_gpu: *uses_gpu });
                left -= utilisation;
            }
            let count = rng.usize(self.tasks_per_core.clone());
            for utilisation in uunifast(rng, left, count) {
                let period_ms = draw(rng, &self.period_ms);
                outlines.push(Outline { core, utilisation, period_ms, uses_gpu: false });
            }
        }
        let share = draw(rng, &self.gpu_tasks);
        for outline in &mut outlines {
            outline.uses_gpu = rng.f64() < share;
        }
        outlines.extend(added);
        outlines
    }

    fn segments(&self, rng: &mut Rng, outline: &Outline) -> Vec<Segment> {
        let total = outline.utilisation * outline.period_ms;
        if !outline.uses_gpu {
            return vec![Segment::cpu(millis(total))];
        }
        let count = rng.usize(self.segments.clone());
        let cpu = total / (1.0 + draw(rng, &self.gpu_to_cpu));
        let mut on_cpu =
            uunifast(rng, cpu, count + 1).into_iter().map(|time| Segment::cpu(millis(time)));
        let mut segments = Vec::from_iter(on_cpu.next());
        for (time, after) in uunifast(rng, total - cpu, count).into_iter().zip(on_cpu) {
            let misc = time * draw(rng, &self.misc);
            let gpu = millis(time - misc).max(Duration::from_micros(1));
            segments.extend([Segment::gpu(gpu, millis(misc)), after]);
        }
        segments
    }

    /// The set for `seed`, with rate-monotonic priorities and the daemon's defaults.
    pub fn generate(&self, seed: u64) -> TaskSet {
        let rng = &mut Rng::with_seed(seed);
        let mut outlines = self.outlines(rng);
        outlines.sort_by(|a, b| a.period_ms.total_cmp(&b.period_ms));
        let tasks = outlines.iter().enumerate().map(|(rank, outline)| {
            let period = millis(outline.period_ms);
            let priority = (outlines.len() - rank) as u32;
            Task::new(
                format!("t{rank}"),
                period,
                outline.core,
                priority,
                self.segments(rng, outline),
            )
        });
        let mut set = TaskSet::new(tasks.collect());
        for task in choose(rng, outlines.len(), self.best_effort) {
            set.tasks[task].priority = 0;
        }
        set.daemon_cpu = self.cores;
        set
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn uunifast_favours_no_task() {
        let rng = &mut fastrand::Rng::with_seed(1);
        let mut sums = [0.0; 4];
        for _ in 0..10_000 {
            let shares = super::uunifast(rng, 0.8, 4);
            assert!((shares.iter().sum::<f64>() - 0.8).abs() < 1e-12);
            for (sum, share) in sums.iter_mut().zip(shares) {
                *sum += share / 10_000.0;
            }
        }
        assert!(sums.iter().all(|mean| (mean - 0.2).abs() < 0.01), "{sums:?}");
    }
}
