//! `gpuprio incidents`.

use crate::output;
use crate::trace::{self, Clock, TraceWriter};
use anyhow::{Context, Result};
use gpuprio_api::follow::Batch;
use gpuprio_api::incident::Incident;
use gpuprio_api::{Client, Error};
use gpuprio_core::Plain;
use gpuprio_lab::machine::is_emulated;
use jiff::civil::{DateTime, Time};
use jiff::tz::TimeZone;
use jiff::{Span, Timestamp, Zoned};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

#[derive(clap::Args)]
pub struct Arguments {
    /// Only those from this time on, such as 03:00, "2026-05-04 03:00" or 2h
    #[arg(long, value_name = "TIME", allow_hyphen_values = true, value_parser = |text: &str| since(text, &Zoned::now()))]
    since: Option<Timestamp>,
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// Write the seconds before this incident for Perfetto
    #[arg(long, value_name = "ID", conflicts_with_all = ["since", "json"])]
    trace: Option<u64>,
    /// Write that trace to this file [default: standard output]
    #[arg(short, long, value_name = "FILE", requires = "trace")]
    output: Option<PathBuf>,
}

/// A time of day is the last one that has been.
fn since(text: &str, now: &Zoned) -> Result<Timestamp, &'static str> {
    let text = text.trim();
    let on_the_wall = |time: DateTime| time.to_zoned(now.time_zone().clone()).ok();
    let of_day = || {
        let time = Time::strptime("%H:%M", text).or(Time::strptime("%H:%M:%S", text)).ok()?;
        let today = on_the_wall(now.date().to_datetime(time))?;
        if today > *now { today.yesterday().ok() } else { Some(today) }
    };
    let local = match text {
        "now" => Some(now.clone()),
        "today" => now.start_of_day().ok(),
        "yesterday" => now.yesterday().and_then(|day| day.start_of_day()).ok(),
        _ => (text.parse().ok().and_then(on_the_wall))
            .or_else(of_day)
            .or_else(|| now.checked_sub(text.parse::<Span>().ok()?.abs()).ok()),
    };
    let in_seconds = || Timestamp::from_second(text.strip_prefix('@')?.parse().ok()?).ok();
    (text.parse().ok().or(local.map(|time| time.timestamp())).or_else(in_seconds))
        .ok_or("write it like 03:00, 2026-05-04, \"2026-05-04 03:00\" or 2h")
}

/// Without a daemon, whoever can read its files still gets them.
fn fetch(trace: Option<u64>) -> Result<(Vec<Incident>, Option<Batch>)> {
    let client = Client::default();
    let answer = match trace {
        Some(id) => client.incident_trace(id).map(|batch| (Vec::new(), batch)),
        None => client.incidents().map(|incidents| (incidents, None)),
    };
    match answer {
        Err(error @ Error::NoDaemon { .. }) => {
            Ok(gpuprio_daemon::stored_incidents(trace).or(Err(error))?)
        }
        answer => Ok(answer?),
    }
}

fn describe(incident: &Incident) -> String {
    let Incident { id, time, kind, name, pid, rule, cause, detail, policy, .. } = incident;
    let time = time.to_zoned(TimeZone::system());
    let mut heading = format!("{id}  {}  {kind}", time.strftime("%F %T%.3f %Z"));
    heading.extend(cause.as_ref().map(|cause| format!(" ({cause})")));
    heading.extend(pid.map(|pid| format!("  {name} ({pid})")));
    heading.extend(rule.as_ref().map(|rule| format!("  rule {rule:?}")));
    let mut lines: Vec<_> = detail.split_terminator("; ").map(String::from).collect();
    if !policy.is_empty() {
        let set = |it: &gpuprio_api::incident::Override| {
            format!(", with {} ({}) set to {}", it.name, it.pid, it.priority)
        };
        lines.push(format!("policy {policy}{}", String::from_iter(incident.set.iter().map(set))));
    }
    if incident.has_trace {
        lines.push(format!("trace: gpuprio incidents --trace {id} -o trace.json"));
    }
    let lines = lines.iter().map(|line| format!("\n    {}", Plain(line)));
    Plain(&heading).to_string() + &String::from_iter(lines)
}

fn write_trace(id: u64, path: Option<&Path>) -> Result<()> {
    let batch =
        fetch(Some(id))?.1.with_context(|| format!("incident {id} has no trace for you"))?;
    let mut writer = TraceWriter::new(trace::open(path)?, Clock::Monotonic, is_emulated());
    let write = || {
        writer.begin()?;
        writer.add(batch)?;
        writer.finish()
    };
    trace::written(write(), path).map(drop)
}

pub fn main(arguments: &Arguments) -> Result<ExitCode> {
    if let Some(id) = arguments.trace {
        write_trace(id, arguments.output.as_deref())?;
        return Ok(ExitCode::SUCCESS);
    }
    let (mut incidents, _) = fetch(None)?;
    // One that began earlier may have lasted until then.
    incidents.retain(|incident| arguments.since.is_none_or(|since| incident.end() >= since));
    if arguments.json {
        output::print_json(&serde_json::json!({ "incidents": incidents }))?;
    } else if incidents.is_empty() {
        output::print("no incident is on record")?;
    } else {
        output::print(Vec::from_iter(incidents.iter().map(describe)).join("\n"))?;
    }
    Ok(ExitCode::SUCCESS)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_time_can_be_written_as_people_do() {
        let now: Zoned = "2026-05-04T08:30+02:00[+02:00]".parse().unwrap();
        for (text, expected) in [
            ("03:00", "2026-05-04T01:00:00Z"),
            ("3:00:30", "2026-05-04T01:00:30Z"),
            ("23:00", "2026-05-03T21:00:00Z"),
            ("2026-05-01", "2026-04-30T22:00:00Z"),
            (" 2026-05-01 03:00", "2026-05-01T01:00:00Z"),
            ("2026-05-01T03:00:00Z", "2026-05-01T03:00:00Z"),
            ("2h", "2026-05-04T04:30:00Z"),
            ("-10min", "2026-05-04T06:20:00Z"),
            ("1 day ago", "2026-05-03T06:30:00Z"),
            ("yesterday", "2026-05-02T22:00:00Z"),
            ("@60", "1970-01-01T00:01:00Z"),
        ] {
            assert_eq!(since(text, &now).unwrap().to_string(), expected, "{text}");
        }
        for text in ["", "5", "25:00", "soon"] {
            assert!(since(text, &now).is_err(), "{text}");
        }
    }
}
