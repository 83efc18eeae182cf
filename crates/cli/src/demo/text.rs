//! The demo's results, as a table.

use crate::output::{self, micros_as_millis, row};
use gpuprio_core::Plain;
use gpuprio_lab::demo::{DemoReport, RunFigures, TaskResults};

fn cells(figures: &RunFigures) -> Vec<String> {
    if figures.jobs == 0 {
        return row!["-", "-", "-", "-"];
    }
    row![
        micros_as_millis(figures.median_us),
        micros_as_millis(figures.p99_us),
        micros_as_millis(figures.worst_us),
        figures.misses.map_or("-".into(), |misses| misses.to_string())
    ]
}

fn task_row(task: &TaskResults) -> Vec<String> {
    let bound = task.bound_us.map_or("-".into(), micros_as_millis);
    let mark = if task.over_bound { "!" } else { "" };
    let about = row![task.name, task.priority];
    [about, cells(&task.unmanaged), row!["|"], cells(&task.managed), row![bound, mark]].concat()
}

fn table(tasks: &[TaskResults]) -> String {
    let figures = row!["median", "p99", "worst", "miss"];
    let headings = [row!["task", "prio"], figures.clone(), row!["|"], figures, row!["bound"]];
    let mut rows = vec![headings.concat()];
    rows.extend(tasks.iter().map(task_row));
    let table = output::table("<>>>>><>>>>><", &rows);
    let indent = table.find("median").unwrap_or(0);
    let width = table.find('|').unwrap_or(0) - indent;
    format!("{:indent$}{:<width$}|  under gpuprio\n{table}", "", "unmanaged")
}

pub fn describe(report: &DemoReport) -> String {
    let gpu = if report.emulated { "an emulated GPU" } else { "this machine's GPU" };
    let heading = format!(
        "Response times in ms on {gpu}: {} s each, {}, {}",
        report.seconds, report.variant, report.backend
    );
    let mut lines: Vec<_> = report.summary.iter().map(|line| Plain(line).to_string()).collect();
    if !lines.is_empty() {
        lines.push(String::new());
    }
    lines.extend([heading, String::new(), table(&report.tasks), String::new()]);
    for task in report.tasks.iter().filter(|task| task.managed.misses.is_none()) {
        lines.push(format!(
            "Throughput of {}: {:.1} jobs/s unmanaged, {:.1} under gpuprio.",
            Plain(&task.name),
            task.unmanaged.jobs_per_second,
            task.managed.jobs_per_second
        ));
    }
    lines.extend_from_slice(&report.notes);
    lines.join("\n")
}
