//! Who had the GPU when, in both of the demo's runs.

use crate::analysis::label;
use crate::colours::{BLUE, GREEN, GREY, PINK, RED};
use anyhow::Result;
use gpuprio_analysis::{Task, TaskSet};
use gpuprio_emulator::record::Entry;
use gpuprio_lab::demo::{Comparison, DemoRun};
use gpuprio_lab::workload::Job;
use gpuprio_linux::clock::nanos;
use plotters::coord::Shift;
use plotters::prelude::*;
use std::time::Duration;

/// How much of each run is shown, in milliseconds from the common release.
const WINDOW: f64 = 300.0;
const COLOURS: [RGBColor; 7] = [RED, BLUE, GREY, GREEN, PINK, GREY, GREY];

struct Bar {
    pid: i32,
    start: u64,
    end: u64,
    opacity: f64,
}

impl Bar {
    fn of(entry: &Entry) -> Option<Self> {
        match *entry {
            Entry::Kernel(work) => {
                Some(Self { pid: work.pid, start: work.submitted, end: work.end, opacity: 0.2 })
            }
            Entry::Run { pid, start, end, .. } => Some(Self { pid, start, end, opacity: 1.0 }),
            _ => None,
        }
    }

    fn reaches(&self, later: &Self) -> bool {
        self.pid == later.pid && self.opacity == later.opacity && self.end >= later.start
    }
}

/// Pale bars of queued kernels would add up to a solid one, so those that overlap are joined.
fn joined(mut bars: Vec<Bar>) -> Vec<Bar> {
    bars.sort_by(|a, b| {
        a.opacity.total_cmp(&b.opacity).then((a.pid, a.start).cmp(&(b.pid, b.start)))
    });
    let mut joined: Vec<Bar> = Vec::new();
    for bar in bars {
        match joined.last_mut().filter(|last| last.reaches(&bar)) {
            Some(last) => last.end = last.end.max(bar.end),
            None => joined.push(bar),
        }
    }
    joined
}

fn late_ends(task: &Task, jobs: &[Job]) -> impl Iterator<Item = Duration> {
    let is_late = |job: &&Job| task.has_deadline() && job.is_late(task.deadline);
    jobs.iter().filter(is_late).map(|job| job.finish)
}

fn draw_run(
    panel: &DrawingArea<SVGBackend<'_>, Shift>,
    title: &str,
    set: &TaskSet,
    run: &DemoRun,
    record: &[Entry],
) -> Result<()> {
    // The first task of each row's process, from the bottom.
    let tasks = &set.tasks;
    let mut rows: Vec<_> = (0..tasks.len()).filter(|task| tasks[*task].uses_gpu()).collect();
    let mut pids = std::collections::BTreeSet::new();
    rows.retain(|task| pids.insert(run.pids[*task]));
    rows.reverse();
    let row_label = |row: &f64| match rows.get(*row as usize) {
        Some(&task) if row.fract() == 0.0 && *row >= 0.0 => {
            format!("{} ({})", label(set.process_name(task)), tasks[task].gpu_level())
        }
        _ => String::new(),
    };
    let caption = format!(
        "{title}, on an emulated GPU. Solid: running. Pale: waiting. ×: a job that ends late."
    );
    let mut chart = ChartBuilder::on(panel)
        .caption(caption, ("sans-serif", 18))
        .margin(12)
        .margin_right(24)
        .x_label_area_size(38)
        .y_label_area_size(140)
        .build_cartesian_2d(0.0..WINDOW, -0.5..rows.len() as f64 - 0.5)?;
    chart
        .configure_mesh()
        .disable_mesh()
        .label_style(("sans-serif", 15))
        .x_desc("ms")
        .x_label_formatter(&|time| format!("{time:.0}"))
        .y_labels(rows.len() + 1)
        .y_label_formatter(&row_label)
        .draw()?;
    let time = |instant: u64| (instant as f64 - nanos(run.start) as f64) / 1e6;
    let row_of = |pid| rows.iter().position(|task| run.pids[*task] == pid);
    for bar in joined(record.iter().filter_map(Bar::of).collect()) {
        if let Some(row) = row_of(bar.pid)
            && time(bar.start) < WINDOW
            && time(bar.end) > 0.0
        {
            let y = row as f64;
            let [left, right] = [bar.start, bar.end].map(|edge| time(edge).clamp(0.0, WINDOW));
            let corners = [(left, y - 0.35), (right, y + 0.2)];
            let style = COLOURS[rows[row] % COLOURS.len()].mix(bar.opacity).filled();
            chart.plotting_area().draw(&Rectangle::new(corners, style))?;
        }
    }
    for (index, task) in tasks.iter().enumerate() {
        let Some(row) = row_of(run.pids[index]) else { continue };
        let ends = late_ends(task, run.jobs_of(index)).map(|end| time(nanos(end)));
        for end in ends.filter(|end| *end < WINDOW) {
            let mark = Cross::new((end, row as f64 + 0.38), 5, BLACK.stroke_width(2));
            chart.plotting_area().draw(&mark)?;
        }
    }
    Ok(())
}

pub fn draw(set: &TaskSet, comparison: &Comparison, record: &[Entry]) -> Result<String> {
    let mut svg = String::new();
    let page = SVGBackend::with_string(&mut svg, (1000, 560)).into_drawing_area();
    page.fill(&WHITE)?;
    let runs = [("Unmanaged", &comparison.unmanaged), ("Under gpuprio", &comparison.managed)];
    for (panel, (title, run)) in page.split_evenly((2, 1)).iter().zip(runs) {
        draw_run(panel, title, set, run, record)?;
    }
    page.present()?;
    drop(page);
    Ok(svg)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_waits_of_queued_kernels_are_one_bar_under_the_runs() {
        let bar = |pid, start, end, opacity| Bar { pid, start, end, opacity };
        let bars = vec![bar(1, 2, 4, 1.0), bar(1, 1, 9, 0.2), bar(2, 3, 5, 0.2), bar(1, 0, 4, 0.2)];
        let spans: Vec<_> = joined(bars).iter().map(|it| (it.pid, it.start, it.end)).collect();
        assert_eq!(spans, [(1, 0, 9), (2, 3, 5), (1, 2, 4)]);
    }

    #[test]
    fn only_a_job_that_misses_a_deadline_is_marked() {
        let ms = Duration::from_millis;
        let job = |release, finish| Job {
            release: ms(release),
            finish: ms(finish),
            short_stalls: Duration::ZERO,
        };
        let jobs = [job(0, 10), job(10, 21)];
        let task = |priority| Task::new("a", ms(10), 0, priority, Vec::new());
        assert_eq!(late_ends(&task(9), &jobs).collect::<Vec<_>>(), [ms(21)]);
        assert_eq!(late_ends(&task(0), &jobs).count(), 0);
    }
}
