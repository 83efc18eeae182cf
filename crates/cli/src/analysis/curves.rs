//! The result of one sweep, as text, CSV and SVG.

use crate::colours;
use crate::output;
use anyhow::Result;
use gpuprio_experiments::Baseline;
use gpuprio_experiments::acceptance::Acceptance;
use gpuprio_experiments::study::{Sweep, Test};
use plotters::coord::Shift;
use plotters::element::DashedPathElement;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

const FONT: (&str, u32) = ("sans-serif", 16);
const PANEL: (u32, u32) = (560, 380);
const LEGEND_LINE: u32 = 20;

fn axis(sweep: Sweep) -> &'static str {
    match sweep {
        Sweep::Tasks => "tasks per core",
        Sweep::Cores => "cores",
        Sweep::Utilisation => "utilisation per core",
        Sweep::GpuTasks => "share of tasks that use the GPU",
        Sweep::GpuRatio => "GPU time over CPU time",
        Sweep::BestEffort => "share of best-effort tasks",
    }
}

fn colour(test: Test) -> RGBColor {
    let ours = [colours::BLUE, colours::RED, colours::GREEN];
    match test {
        Test::Given(variant, _) | Test::Assigned(variant, _) => ours[variant as usize],
        Test::Baseline(Baseline::Plain, spins) => ours[usize::from(spins)],
        Test::Baseline(Baseline::Mpcp, _) => colours::ORANGE,
        Test::Baseline(Baseline::Fmlp, _) => colours::PINK,
        Test::Baseline(Baseline::RoundRobin, _) => colours::GREY,
    }
}

fn line(
    area: &DrawingArea<SVGBackend<'_>, Shift>,
    points: Vec<(i32, i32)>,
    test: Test,
    is_dashed: bool,
) -> Result<()> {
    let style = colour(test).stroke_width(2);
    if is_dashed {
        area.draw(&DashedPathElement::new(points, 7, 5, style))?;
    } else {
        area.draw(&PathElement::new(points, style))?;
    }
    Ok(())
}

pub fn csv(result: &Acceptance) -> String {
    let names = result.curves.iter().map(|(test, _)| format!(",{test}"));
    let mut csv = format!("{}{}\n", result.sweep, names.collect::<String>());
    for (point, value) in result.sweep.values().iter().enumerate() {
        let cells = result.curves.iter().map(|(_, curve)| format!(",{:.2}", curve[point]));
        csv += &format!("{value}{}\n", cells.collect::<String>());
    }
    csv
}

fn lead(result: &Acceptance, is_safe: bool) -> Option<String> {
    let (lead, value) = result.lead(is_safe)?;
    let bounds = if is_safe { "safe" } else { "the paper's" };
    Some(format!(
        "Largest lead over the best lock, with {bounds} bounds: {lead:.1} points, at {value}.\n"
    ))
}

pub fn text(result: &Acceptance) -> String {
    let values = result.sweep.values();
    let title = format!("{}, by {}", result.study, axis(result.sweep));
    let mut headings = vec![title];
    headings.extend(values.iter().map(f64::to_string));
    let mut rows = vec![headings];
    for (test, curve) in &result.curves {
        let mut cells = vec![test.to_string()];
        cells.extend(curve.iter().map(|share| format!("{share:.1}")));
        rows.push(cells);
    }
    let leads: String =
        [true, false].into_iter().filter_map(|is_safe| lead(result, is_safe)).collect();
    format!("{}\n{leads}", output::table(&format!("<{}", ">".repeat(values.len())), &rows))
}

pub fn svg(result: &Acceptance) -> Result<String> {
    let legend_lines = result.study.tests(true).len().div_ceil(2) as u32;
    let size = (2 * PANEL.0, PANEL.1 + LEGEND_LINE * legend_lines + 8);
    let mut svg = String::new();
    let page = SVGBackend::with_string(&mut svg, size).into_drawing_area();
    page.fill(&WHITE)?;
    panel(result, &page, false)?;
    panel(result, &page, true)?;
    page.present()?;
    drop(page);
    Ok(svg)
}

/// The paper's bounds go on the left, and the safe ones on the right.
fn panel(
    result: &Acceptance,
    page: &DrawingArea<SVGBackend<'_>, Shift>,
    is_safe: bool,
) -> Result<()> {
    let values = result.sweep.values();
    let left = if is_safe { PANEL.0 } else { 0 };
    let area = page.clone().shrink((left, 0), PANEL);
    let title = if is_safe { "With safe bounds" } else { "With the paper's bounds (unsafe)" };
    let mut chart = ChartBuilder::on(&area)
        .caption(title, ("sans-serif", 20))
        .margin(12)
        .margin_right(20)
        .x_label_area_size(44)
        .y_label_area_size(56)
        .build_cartesian_2d(values[0]..values[values.len() - 1] + 1e-9, 0.0..100.0)?;
    chart
        .configure_mesh()
        .max_light_lines(0)
        .bold_line_style(BLACK.mix(0.1))
        .label_style(FONT)
        .x_labels(values.len() + 1)
        .x_label_formatter(&|value| ((value * 100.0).round() / 100.0).to_string())
        .y_label_formatter(&|share| format!("{share:.0}"))
        .x_desc(axis(result.sweep))
        .y_desc("task sets accepted, %")
        .draw()?;

    let tests = result.study.tests(is_safe);
    let text = TextStyle::from(("sans-serif", 15)).pos(Pos::new(HPos::Left, VPos::Center));
    for (index, (test, curve)) in result.of(is_safe).enumerate() {
        let is_dashed = tests[..index].iter().any(|earlier| colour(*earlier) == colour(*test));
        let points = values.iter().zip(curve).map(|(x, y)| chart.backend_coord(&(*x, *y)));
        line(page, points.collect(), *test, is_dashed)?;
        let lines = tests.len().div_ceil(2);
        let x = (left as usize + 30 + 290 * (index / lines)) as i32;
        let y = (PANEL.1 + 6 + LEGEND_LINE * (index % lines) as u32) as i32;
        line(page, vec![(x, y), (x + 31, y)], *test, is_dashed)?;
        page.draw(&Text::new(test.to_string(), (x + 38, y), &text))?;
    }
    Ok(())
}
