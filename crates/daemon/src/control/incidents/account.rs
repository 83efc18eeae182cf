//! Charges each moment of a late job to one part.

use crate::control::recorder::Late;
use gpuprio_api::follow::Span;
use gpuprio_api::incident::{Holder, Miss};
use gpuprio_api::timeline::{Timeline, overlap};
use gpuprio_core::{GpuSet, Pid};
use std::cmp::Reverse;
use std::collections::BTreeMap;

/// How many other processes are named for each reason.
pub const NAMED: usize = 4;

/// Nanoseconds, as in [`Miss`].
#[derive(Default)]
pub struct Account {
    pub own: u64,
    pub queue: u64,
    pub unknown: u64,
    parked: u64,
    shared: u64,
    updates: u64,
    /// With their titles.
    holders: BTreeMap<Pid, (String, u64)>,
}

#[derive(Clone, Copy)]
enum Cause {
    Call,
    Segment(i32),
    Parked(i32),
}

/// How many spans of each kind a process has open.
#[derive(Clone, Copy, Default)]
struct Standing {
    segments: i32,
    parked: i32,
    /// What each running process had got when this one began to run, and what it has had.
    began_at: f64,
    held: f64,
}

impl Standing {
    fn runs(&self) -> bool {
        self.segments > 0 && self.parked <= 0
    }
}

/// Where spans begin (1) and end (-1) within `window`, in order of time.
fn edges(timeline: &Timeline, gpu: GpuSet, window: Span) -> Vec<(u64, i32, Cause)> {
    let mut edges = Vec::new();
    let mut add = |spans: &[Span], cause| {
        for span in spans.iter().filter(|it| it.gpus.meets(gpu) && overlap(it, &window) > 0) {
            edges.push((span.start.max(window.start), 1, cause));
            edges.push((span.end.min(window.end), -1, cause));
        }
    };
    add(&timeline.calls, Cause::Call);
    for (&pid, track) in &timeline.tracks {
        add(&track.segments, Cause::Segment(pid));
        add(&track.parked, Cause::Parked(pid));
    }
    edges.sort_by_key(|(time, ..)| *time);
    edges
}

impl Account {
    /// Adds what others have taken from `pid` in `window`. Returns the rest. The GPU stands still
    /// during a call, and is otherwise shared evenly by those that are busy and not parked.
    pub fn add(&mut self, timeline: &Timeline, pid: Pid, gpu: GpuSet, window: Span) -> u64 {
        let mut standings = BTreeMap::<i32, Standing>::new();
        let (mut calls, mut running, mut last) = (0, 0u64, window.start);
        // What a process has got that has run whenever `pid` had work.
        let mut each = 0.0;
        let before = self.parked + self.shared + self.updates;
        for (time, step, cause) in edges(timeline, gpu, window) {
            let length = time - std::mem::replace(&mut last, time);
            let own = standings.get(&pid.0).copied().unwrap_or_default();
            if own.segments > 0 && calls > 0 {
                self.updates += length;
            } else if own.segments > 0 {
                each += length as f64 / running.max(1) as f64;
                match own.runs() {
                    true => self.shared += length - length / running,
                    false => self.parked += length,
                }
            }
            let (Cause::Segment(other) | Cause::Parked(other)) = cause else {
                calls += step;
                continue;
            };
            let standing = standings.entry(other).or_default();
            if standing.runs() {
                standing.held += each - standing.began_at;
                running -= 1;
            }
            match cause {
                Cause::Parked(_) => standing.parked += step,
                _ => standing.segments += step,
            }
            standing.began_at = each;
            running += u64::from(standing.runs());
        }
        for (other, standing) in
            standings.iter().filter(|(other, it)| **other != pid.0 && it.held >= 1.0)
        {
            let name = || (timeline.tracks[other].name.clone(), 0);
            self.holders.entry(Pid(*other)).or_insert_with(name).1 += standing.held as u64;
        }
        window.length() - (self.parked + self.shared + self.updates - before)
    }

    pub fn as_miss(&self, late: &Late, end: u64) -> Miss {
        let holder = |(pid, (name, time)): (&Pid, &(String, u64))| Holder {
            name: name.clone(),
            pid: pid.0,
            us: time / 1000,
        };
        let mut held_by: Vec<_> = self.holders.iter().map(holder).filter(|it| it.us > 0).collect();
        held_by.sort_by_key(|holder| Reverse(holder.us));
        held_by.truncate(NAMED);
        Miss {
            response_us: (end - late.span.start) / 1000,
            deadline_us: late.span.length() / 1000,
            priority: late.span.priority,
            own_us: self.own / 1000,
            queue_us: self.queue / 1000,
            parked_us: self.parked / 1000,
            shared_us: self.shared / 1000,
            updates_us: self.updates / 1000,
            unknown_us: self.unknown / 1000,
            held_by,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use serde_json::json;

    #[test]
    fn each_moment_of_a_job_is_in_one_part_of_its_account() {
        let span = |start, end| json!({"start": start, "end": end});
        let mut timeline = Timeline::default();
        for batch in [
            json!({"time": 1}),
            json!({"time": 200, "calls": [span(20, 22), span(50, 52), span(150, 152)], "tracks": [
                {"pid": 1, "segments": [span(10, 100)], "parked": [span(20, 50)]},
                {"pid": 2, "name": "higher", "segments": [span(20, 48)]},
                {"pid": 3, "name": "equal", "segments": [span(80, 130)]},
            ]}),
        ] {
            timeline.add(serde_json::from_value(batch).unwrap());
        }
        let mut account = Account::default();
        let windows = [Span::new(0, 30), Span::new(30, 120)];
        let rest = windows.map(|window| account.add(&timeline, Pid(1), GpuSet::only(0), window));
        assert_eq!(rest, [10 + 10, 28 + 10 + 20]);
        let Account { updates, parked, shared, holders, .. } = account;
        assert_eq!((updates, parked, shared), (4, 28, 10));
        assert!(holders.into_values().eq([("higher".into(), 26), ("equal".into(), 10)]));
    }
}
