//! Follows late work to its end, and says where its time went.

use super::{Report, Scene};
use crate::control::losses::Affected;
use crate::control::recorder::Late;
use gpuprio_api::follow::{Span, Track};
use gpuprio_api::incident::{Holder, Incident, IncidentKind, Miss, Override, in_words};
use gpuprio_api::timeline::{Timeline, overlap};
use gpuprio_core::{GpuSet, MAX_GPUS, Pid};
use std::cmp::Reverse;
use std::collections::BTreeMap;

/// Of one process, so many late jobs are followed at a time. It gives up the least late.
const MOST_PER_PROCESS: usize = 6;
/// How many other processes are named for each reason.
const NAMED: usize = 4;
/// Work that has not ended is put on record when it is this late, and then at each doubling.
const FIRST_REPORT_NS: u64 = 1_000_000_000;

/// Nanoseconds, as in [`Miss`].
#[derive(Default)]
struct Account {
    own: u64,
    queue: u64,
    parked: u64,
    shared: u64,
    updates: u64,
    unknown: u64,
    /// With their titles.
    holders: BTreeMap<Pid, (String, u64)>,
}

/// How much of `window` these spans cover. They do not overlap each other.
fn covered<'a>(spans: impl IntoIterator<Item = &'a Span>, window: &Span) -> u64 {
    spans.into_iter().map(|span| overlap(span, window)).sum()
}

impl Account {
    /// Adds what others have taken from `pid` in `window`. Returns the rest.
    fn add(&mut self, timeline: &Timeline, pid: Pid, gpu: GpuSet, window: Span) -> u64 {
        let mut part = Timeline::default();
        part.add(timeline.during(&window));
        let Some(track) = part.tracks.get(&pid.0) else { return window.length() };
        let turns = part.turns_on(gpu);
        let mut rest = window.length();
        for segment in &track.segments {
            let busy = Span::new(segment.start.max(window.start), segment.end.min(window.end));
            let calls = covered(part.calls.iter().filter(|call| call.gpus.meets(gpu)), &busy);
            let (mut unparked, mut own) = (0, 0);
            let later = &turns[turns.partition_point(|turn| turn.span.end <= busy.start)..];
            for turn in later.iter().take_while(|turn| turn.span.start < busy.end) {
                let length = overlap(&turn.span, &busy);
                let share = (turn.share * length as f64) as u64;
                if turn.pid == pid.0 {
                    unparked += length;
                    own += share;
                } else {
                    let name = || (part.tracks[&turn.pid].name.clone(), 0);
                    self.holders.entry(Pid(turn.pid)).or_insert_with(name).1 += share;
                }
            }
            // The segments of a client that lies can overlap.
            let mut take = |time: u64| {
                let time = time.min(rest);
                rest -= time;
                time
            };
            self.updates += take(calls);
            self.parked += take(busy.length().saturating_sub(calls + unparked));
            self.shared += take(unparked.saturating_sub(own));
        }
        rest
    }

    fn as_miss(&self, late: &Late, end: u64) -> Miss {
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

struct Pending {
    late: Late,
    who: Affected,
    id: Option<u64>,
    account: Account,
    /// Up to this time.
    accounted: u64,
    next_report: u64,
    set: Vec<Override>,
}

impl Pending {
    /// The work as it stands. `None` if nothing more is known of it.
    fn span(&self, track: &Track) -> Option<Span> {
        let Span { start, end: due, .. } = self.late.span;
        if let Some(job) = &self.late.job {
            return track.jobs.iter().rfind(|it| it.number == job.number).map(|it| it.span);
        }
        let part = track.parts.iter().rfind(|part| part.start == start);
        part.or_else(|| track.segments.iter().find(|segment| segment.end >= due)).copied()
    }

    /// Until when a job could not do its own work: it had not begun, or its forerunner not ended.
    fn end_of_queueing(&self, track: &Track) -> u64 {
        let Some(job) = &self.late.job else { return 0 };
        let earlier = track.jobs.iter().filter(|it| it.name == job.name && it.number < job.number);
        let before = earlier.max_by_key(|it| it.number);
        job.begin.max(before.map_or(0, |before| before.span.end))
    }

    fn account_until(&mut self, end: u64, timeline: &Timeline, track: &Track) {
        let Late { pid, span, .. } = self.late;
        let gpu = GpuSet::only((0..MAX_GPUS).find(|gpu| span.gpus.has(*gpu)).unwrap_or(0));
        let start = std::mem::replace(&mut self.accounted, end);
        let middle = self.end_of_queueing(track).clamp(start, end);
        let window = Span::new(timeline.covers.start.max(middle), end);
        self.account.unknown += end - middle - window.length();
        let queued = self.account.add(timeline, pid, gpu, Span::new(start, middle));
        let rest = self.account.add(timeline, pid, gpu, window);
        let others = track.parts.iter().filter(|part| part.start != span.start);
        let behind = if self.late.job.is_none() { covered(others, &window).min(rest) } else { 0 };
        self.account.queue += queued + behind;
        self.account.own += rest - behind;
    }

    fn incident(&self, is_unfinished: bool, scene: &Scene) -> Incident {
        let miss = self.account.as_miss(&self.late, self.accounted);
        let job = self.late.job.as_ref().map(|job| job.name.clone());
        let mut detail = format!(
            "{} {} {}, but its deadline is {}: {}",
            job.as_ref().map_or("a segment".into(), |name| format!("job {name:?}")),
            if is_unfinished { "had not ended after" } else { "took" },
            in_words(miss.response_us),
            in_words(miss.deadline_us),
            miss.explanation(),
        );
        if self.late.span.failed || miss.priority == 0 {
            detail += "; it was best effort, and so shared the GPU with everybody";
        }
        let exempt =
            scene.subjects.values().filter(|it| it.is_exempt && it.who.pid != self.who.pid);
        for subject in exempt.take(NAMED) {
            detail += &format!("; process {} ({}) was exempt", subject.who.pid, subject.who.title);
        }
        Incident {
            kind: IncidentKind::Miss,
            job,
            detail,
            unfinished: is_unfinished,
            set: self.set.clone(),
            miss: Some(miss),
            ..Incident::default()
        }
    }

    /// Returns whether it goes on.
    fn advance(&mut self, scene: &Scene, report: &mut impl FnMut(Report<'_>)) -> bool {
        for new in scene.overrides() {
            if !self.set.contains(&new) && self.set.len() < NAMED {
                self.set.push(new);
            }
        }
        let no_track = Track::default();
        let track = scene.timeline.tracks.get(&self.late.pid.0).unwrap_or(&no_track);
        let span = self.span(track);
        let end = span.map_or(0, |span| span.end).max(self.accounted).max(self.late.span.end);
        self.account_until(end, &scene.timeline, track);
        let is_there = scene.subjects.get(&self.late.pid).is_some_and(|it| !it.has_left);
        let is_unfinished = span.is_none_or(|span| span.open);
        let goes_on = is_unfinished && is_there && span.is_some();
        if !goes_on || end >= self.next_report {
            self.next_report = end + (end - self.late.span.end);
            let incident = self.incident(is_unfinished, scene);
            let (time, who) = (self.late.span.end, Some(&self.who));
            report(Report { id: &mut self.id, time, who, incident });
        }
        goes_on
    }
}

/// The late work that has yet to end.
#[derive(Default)]
pub struct LateWork(BTreeMap<Pid, Vec<Pending>>);

impl LateWork {
    pub fn is_pending(&self) -> bool {
        !self.0.is_empty()
    }

    pub fn observe(&mut self, new: Vec<Late>, scene: &Scene, report: &mut impl FnMut(Report<'_>)) {
        for late in new {
            let Some(subject) = scene.subjects.get(&late.pid) else { continue };
            let all = self.0.entry(late.pid).or_default();
            // The newest stays in any case, as do those that are on record.
            if all.len() == MOST_PER_PROCESS {
                let length = |it: &Pending| it.late.job.as_ref().map_or(0, |job| job.span.length());
                let least =
                    (0..all.len()).min_by_key(|at| (all[*at].id.is_some(), length(&all[*at])));
                all.remove(least.unwrap_or(0));
            }
            all.push(Pending {
                who: subject.who.clone(),
                id: None,
                account: Account::default(),
                accounted: late.span.start,
                next_report: late.span.end + FIRST_REPORT_NS,
                set: Vec::new(),
                late,
            });
        }
        self.0.retain(|_, all| {
            all.retain_mut(|pending| pending.advance(scene, report));
            !all.is_empty()
        });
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
