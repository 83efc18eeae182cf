//! Notices the jobs that a rule expects, and that do not come.

use super::scene::Report;
use crate::control::losses::Affected;
use crate::control::recorder::Subject;
use gpuprio_api::follow::{Batch, Track};
use gpuprio_api::incident::{Incident, IncidentKind, in_words};
use gpuprio_core::Pid;
use gpuprio_linux::clock::nanos;
use gpuprio_policy::Rule;
use std::collections::BTreeMap;

/// A rule's first job may take this long to come, since its program has to start.
const START_NS: u64 = 60_000_000_000;
/// An absence that goes on is put on record again after this, and then at each doubling.
const UPDATE_NS: u64 = 10_000_000_000;
/// So many processes of a rule that have ended are waited for.
const MOST_ENDED: usize = 16;

/// One stream of jobs. It outlives its process, and the rule's next process goes on with it.
#[derive(Clone)]
pub struct Stream {
    rule: String,
    period: u64,
    /// `None` until the rule has had a job.
    who: Option<Affected>,
    has_ended: bool,
    last_job: u64,
    /// That of the present absence.
    id: Option<u64>,
    next_report: u64,
}

impl Stream {
    fn note_job(&mut self, time: u64) {
        self.last_job = time;
        self.id = None;
        self.next_report = time + 2 * self.period;
    }

    fn is_of(&self, pid: Pid) -> bool {
        !self.has_ended && self.who.as_ref().is_some_and(|who| who.pid == pid)
    }

    fn report(&mut self, until: u64, is_unfinished: bool, report: &mut impl FnMut(Report<'_>)) {
        let absent_us = (until - self.last_job) / 1000;
        let detail = format!(
            "no job {} for {}, but one is due every {}{}",
            if is_unfinished { "has come" } else { "came" },
            in_words(absent_us),
            in_words(self.period / 1000),
            match (&self.who, self.has_ended) {
                (None, _) => "; none has come since the rule was read",
                (Some(_), true) => "; the process has ended",
                (Some(_), false) => "",
            }
        );
        let incident = Incident {
            kind: IncidentKind::Absent,
            name: self.rule.clone(),
            rule: Some(self.rule.clone()),
            detail,
            unfinished: is_unfinished,
            absent_us: Some(absent_us),
            ..Incident::default()
        };
        let time = self.last_job;
        report(Report { id: &mut self.id, time, who: self.who.as_ref(), incident });
    }
}

/// When the process's jobs began, or else its segments.
fn starts(track: &Track, subject: &Subject) -> Vec<u64> {
    let mut starts: Vec<_> = match subject.marks_jobs {
        true => track.jobs.iter().map(|job| job.begin).collect(),
        false => track.segments.iter().map(|segment| segment.start).collect(),
    };
    starts.sort_unstable();
    starts
}

#[derive(Default)]
pub struct Absences {
    streams: Vec<Stream>,
    pub count: u64,
}

impl Absences {
    /// These rules are in force from `now` on.
    pub fn follow(&mut self, rules: &[Rule], now: u64) {
        let expect = |rule: &Rule| Some((rule.name.clone(), nanos(rule.expect?)));
        let periods: BTreeMap<_, _> = rules.iter().filter_map(expect).collect();
        // That of a live process follows the process.
        let is_live = |stream: &Stream| stream.who.is_some() && !stream.has_ended;
        self.streams.retain(|it| is_live(it) || periods.get(&it.rule) == Some(&it.period));
        for (rule, period) in periods {
            if self.streams.iter().all(|stream| stream.rule != rule) {
                let next_report = now + START_NS.max(2 * period);
                let (who, id, has_ended) = (None, None, true);
                self.streams.push(Stream {
                    rule,
                    period,
                    who,
                    has_ended,
                    last_job: now,
                    id,
                    next_report,
                });
            }
        }
    }

    pub fn next_change(&self) -> Option<u64> {
        self.streams.iter().map(|stream| stream.next_report).min()
    }

    /// The index of the stream that a job of this process at `time` belongs to.
    fn stream_for(&mut self, who: &Affected, expect: &(String, u64), time: u64) -> usize {
        let (rule, period) = expect.clone();
        let is_vacant = |stream: &Stream| stream.has_ended && stream.rule == rule;
        let own = self.streams.iter().position(|stream| stream.is_of(who.pid));
        own.or_else(|| self.streams.iter().rposition(is_vacant)).unwrap_or_else(|| {
            let (who, id, next_report) = (Some(who.clone()), None, time + 2 * period);
            let has_ended = false;
            self.streams.push(Stream {
                rule,
                period,
                who,
                has_ended,
                last_job: time,
                id,
                next_report,
            });
            self.streams.len() - 1
        })
    }

    /// Returns the absences that have ended, each with when it did.
    pub fn observe(
        &mut self,
        batch: &Batch,
        subjects: &BTreeMap<Pid, Subject>,
    ) -> Vec<(Stream, u64)> {
        // A process that has lost its `expect` owes nothing.
        self.streams.retain(|stream| {
            let subject = stream.who.as_ref().and_then(|who| subjects.get(&who.pid));
            stream.has_ended
                || subject.is_none_or(|it| it.expect == Some((stream.rule.clone(), stream.period)))
        });
        let mut ended = Vec::new();
        for track in &batch.tracks {
            let subject = &subjects[&Pid(track.pid)];
            let Some(expect) = &subject.expect else { continue };
            let mut longest: Option<(Stream, u64)> = None;
            for (index, time) in starts(track, subject).into_iter().enumerate() {
                let at = self.stream_for(&subject.who, expect, time);
                let stream = &mut self.streams[at];
                if time < stream.last_job && !stream.has_ended {
                    continue;
                }
                let is_hidden = index == 0 && subject.has_gap;
                let is_new = stream.id.is_none() && time > stream.next_report && !is_hidden;
                self.count += u64::from(is_new);
                let length = |(stream, end): &(Stream, u64)| end - stream.last_job;
                if stream.id.is_some() && time > stream.last_job {
                    ended.push((stream.clone(), time));
                } else if is_new
                    && longest.as_ref().is_none_or(|it| time - stream.last_job > length(it))
                {
                    longest = Some((stream.clone(), time));
                }
                if time > stream.last_job || stream.has_ended {
                    stream.note_job(time);
                }
                stream.who = Some(subject.who.clone());
                stream.has_ended = false;
            }
            ended.extend(longest);
        }
        let mut vacant = BTreeMap::<String, usize>::new();
        self.streams.retain_mut(|stream| {
            let subject = stream.who.as_ref().and_then(|who| subjects.get(&who.pid));
            stream.has_ended |= subject.is_none_or(|subject| subject.has_left);
            let count = vacant.entry(stream.rule.clone()).or_default();
            *count += usize::from(stream.has_ended);
            !stream.has_ended || *count <= MOST_ENDED
        });
        ended
    }

    pub fn report(
        &mut self,
        ended: Vec<(Stream, u64)>,
        now: u64,
        report: &mut impl FnMut(Report<'_>),
    ) {
        for (mut stream, time) in ended {
            stream.report(time, false, report);
        }
        for stream in self.streams.iter_mut().filter(|stream| now > stream.next_report) {
            self.count += u64::from(stream.id.is_none());
            stream.next_report = now + UPDATE_NS.max(now - stream.last_job);
            stream.report(now, true, report);
        }
    }
}
