//! Writes incidents into the log, without flooding it. What is held back is summed up later.

use gpuprio_api::incident::{Incident, IncidentKind};
use gpuprio_core::Plain;
use std::collections::BTreeMap;

/// For this long after a line, another about the same needs to be twice as bad.
const INTERVAL_NS: u64 = 10_000_000_000;
/// Under one heading, so many processes can have lines of their own in that time.
const MOST_PROCESSES: usize = 16;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum About {
    /// `None` stands for everybody.
    Process(Option<i32>),
    /// Those that have found no room.
    Others,
}

#[derive(Default)]
struct Quiet {
    until: u64,
    /// The worst that has been written.
    severity: u64,
    held_back: u64,
    /// The worst of those, or else the latest.
    worst: (u64, String),
}

/// By their headings.
#[derive(Default)]
pub struct Log(BTreeMap<String, BTreeMap<About, Quiet>>);

fn heading(incident: &Incident) -> String {
    match incident.kind {
        IncidentKind::Miss => "deadline missed".into(),
        IncidentKind::Absent => "job absent".into(),
        IncidentKind::Loss => {
            format!("protection lost ({})", incident.cause.as_deref().unwrap_or_default())
        }
    }
}

fn line(Incident { pid, name, detail, .. }: &Incident) -> String {
    match (pid, name.is_empty()) {
        (None, true) => detail.clone(),
        (None, false) => format!("rule {name:?}: {detail}"),
        (Some(pid), true) => format!("process {pid}: {detail}"),
        (Some(pid), false) => format!("process {pid} ({name}): {detail}"),
    }
}

impl Log {
    /// The line to write now, if any.
    fn admit(&mut self, incident: &Incident, now: u64) -> Option<String> {
        let heading = heading(incident);
        let all = self.0.entry(heading.clone()).or_default();
        let own = About::Process(incident.pid);
        let has_room = all.len() < MOST_PROCESSES || all.contains_key(&own);
        let is_first = has_room && !all.contains_key(&own);
        let quiet = all.entry(if has_room { own } else { About::Others });
        let quiet = quiet.or_insert(Quiet { until: now + INTERVAL_NS, ..Quiet::default() });
        let severity = incident.severity();
        if is_first || (has_room && severity > 2 * quiet.severity) {
            quiet.severity = severity;
            return Some(format!("{heading}: {}", line(incident)));
        }
        quiet.held_back += 1;
        if severity >= quiet.worst.0 {
            quiet.worst = (severity, line(incident));
        }
        None
    }

    fn summaries(&mut self, now: u64) -> Vec<String> {
        let mut lines = Vec::new();
        for (heading, all) in &mut self.0 {
            all.retain(|_, quiet| {
                let Quiet { until, held_back, worst: (severity, line), .. } = quiet;
                if *until <= now && *held_back > 0 {
                    let which = if *severity > 0 { "worst" } else { "last" };
                    lines.push(format!("{heading}: {line} (the {which} of {held_back} more)"));
                }
                *until > now
            });
        }
        lines
    }

    pub fn write(&mut self, incident: &Incident, now: u64) {
        if let Some(line) = self.admit(incident, now) {
            tracing::warn!("{}", Plain(&line));
        }
    }

    pub fn sum_up(&mut self, now: u64) {
        for line in self.summaries(now) {
            tracing::warn!("{}", Plain(&line));
        }
    }

    pub fn next_summary(&self) -> Option<u64> {
        self.0.values().flat_map(BTreeMap::values).map(|quiet| quiet.until).min()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn absence(pid: i32, micros: u64) -> Incident {
        let (kind, detail) = (IncidentKind::Absent, micros.to_string());
        Incident { kind, pid: Some(pid), detail, absent_us: Some(micros), ..Incident::default() }
    }

    #[test]
    fn only_what_is_twice_as_bad_gets_through_and_the_rest_is_summed_up() {
        let mut log = Log::default();
        let written = [10, 20, 21, 30, 5].map(|micros| log.admit(&absence(1, micros), 0).is_some());
        assert_eq!(written, [true, false, true, false, false]);
        assert!(log.summaries(INTERVAL_NS - 1).is_empty());
        assert_eq!(log.summaries(INTERVAL_NS), ["job absent: process 1: 30 (the worst of 3 more)"]);
        assert_eq!(log.next_summary(), None);
    }

    #[test]
    fn a_crowd_gets_one_summary() {
        let mut log = Log::default();
        assert_eq!((0..100).filter_map(|pid| log.admit(&absence(pid, 1), 0)).count(), 16);
        assert_eq!(log.summaries(u64::MAX), ["job absent: process 99: 1 (the worst of 84 more)"]);
    }
}
