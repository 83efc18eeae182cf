//! A client that writes any bytes into its page and rings as it likes, beside an
//! honest one. The daemon's own code reads both pages and tells the scheduler.
#![no_main]
#![allow(clippy::arc_with_non_send_sync, reason = "a reader holds its source in an `Arc`")]

mod activity;
#[path = "../../../crates/daemon/src/engine/open_query.rs"]
mod open_query;
#[allow(dead_code, reason = "the engine uses the rest")]
#[path = "../../../crates/daemon/src/engine/reader.rs"]
mod reader;
#[path = "../../../crates/daemon/src/engine/ring_limit.rs"]
mod ring_limit;

use activity::ActivitySource;
use arbitrary::Arbitrary;
use gpuprio_policy::{Budget, Event, Limits, Pid, Priority, Scheduler, Terms, Time, WorkEvent};
use gpuprio_protocol::{Activity, Gate, PAGE_SIZE, Page, Tally};
use nix::sys::epoll::{Epoll, EpollCreateFlags};
use open_query::OpenQuery;
use reader::{PageReader, Sources};
use std::sync::Arc;
use std::time::Duration;

/// Late enough for a page to name times in the past.
const START: Time = Duration::from_millis(10);

#[derive(Arbitrary, Debug)]
struct Input {
    priority: u8,
    exempt: bool,
    linger_us: u16,
    /// The runtime, and the rest of the period.
    budget_us: Option<(u16, u16)>,
    /// It has an annex, and this is the most that its threads may have.
    highest_priority: Option<u8>,
    honest_priority: u8,
    /// How many segments a follower has seen.
    known: u64,
    steps: Vec<Step>,
}

#[derive(Arbitrary, Debug)]
enum Step {
    Scribble { offset: u8, bytes: [u8; 8] },
    ScribbleFar { offset: u16, bytes: [u8; 32] },
    ScribbleInAnnex { offset: u8, bytes: [u8; 8] },
    Split,
    Ring { times: u8 },
    Wait { us: u16 },
    Honest { busy: bool },
}

struct Client {
    source: Arc<ActivitySource>,
    reader: PageReader,
    terms: Terms,
}

/// The engine's loop, on a clock of its own, with a record of what may be true.
struct Bench {
    now: Time,
    scheduler: Scheduler,
    epoll: Epoll,
    hostile: Client,
    /// `None` if the hostile client has no annex.
    highest: Option<Priority>,
    honest: Client,
    /// The honest client's own count.
    tally: Tally,
    /// What the hostile page said when it was last read, and since when.
    claim: Option<(Activity, Time)>,
    /// Makes that idle if its query has got stuck.
    open_query: OpenQuery,
    /// How long the hostile client has set the floor.
    held: Duration,
}

fn micros(count: u16) -> Duration {
    Duration::from_micros(count.into())
}

impl Bench {
    fn new(hostile: Terms, highest: Option<Priority>, honest: Terms) -> Self {
        let epoll = Epoll::new(EpollCreateFlags::empty()).expect("an epoll");
        let mut scheduler = Scheduler::new(2, None);
        let [hostile, honest] = [(Pid(1), hostile), (Pid(2), honest)].map(|(pid, terms)| {
            scheduler.apply(START, pid, Event::Admit(terms)).expect("there is room");
            let source = Arc::new(ActivitySource::new(highest.is_some()));
            let mut reader = PageReader::new(pid);
            reader
                .follow(Sources { main: Some(Arc::clone(&source)), ..Sources::default() }, &epoll);
            Client { source, reader, terms }
        });
        let limits = Limits { highest: highest.unwrap_or_default(), ..Limits::default() };
        scheduler.report(START, Pid(1), WorkEvent::Limit(limits));
        Self {
            highest,
            now: START,
            scheduler,
            epoll,
            hostile,
            honest,
            tally: Tally::default(),
            claim: None,
            open_query: OpenQuery::default(),
            held: Duration::ZERO,
        }
    }

    fn take(&mut self, step: &Step) {
        match *step {
            Step::Scribble { offset, bytes } => self.hostile.source.scribble(offset.into(), &bytes),
            Step::ScribbleFar { offset, bytes } => {
                self.hostile.source.scribble(usize::from(offset) % PAGE_SIZE, &bytes);
            }
            Step::ScribbleInAnnex { offset, bytes } => {
                self.hostile.source.scribble_in_annex(offset.into(), &bytes);
            }
            Step::Split => self.hostile.source.page().split(),
            Step::Ring { times } => {
                (0..times).for_each(|_| self.hostile.reader.hear_ring(self.now, &self.epoll));
            }
            Step::Wait { us } => self.wait(self.now + micros(us)),
            Step::Honest { busy } => {
                match (busy, self.tally.activity() == Activity::Busy) {
                    (true, false) => self.tally.begin(self.now, Duration::ZERO),
                    (false, true) => self.tally.end(self.now, 1, false),
                    _ => {}
                }
                if self.honest.source.page().publish(&self.tally) {
                    self.honest.reader.hear_ring(self.now, &self.epoll);
                }
            }
        }
        self.turn();
    }

    fn alarm(&self) -> Option<Time> {
        let reads = [&self.hostile, &self.honest].map(|client| client.reader.next_read());
        reads.into_iter().chain([self.scheduler.next_deadline()]).flatten().min()
    }

    fn wait(&mut self, end: Time) {
        while self.now < end {
            let next = self.alarm().map_or(end, |alarm| alarm.min(end));
            if self.scheduler.floor() > self.honest_floor() {
                self.held += next - self.now;
            }
            self.now = next;
            self.turn();
        }
    }

    /// The end of a linger may take a second pass. A third would be a spin.
    fn turn(&mut self) {
        self.pass();
        if self.alarm().is_some_and(|alarm| alarm <= self.now) {
            self.pass();
        }
        self.check();
    }

    fn pass(&mut self) {
        if self.hostile.reader.next_read().is_some_and(|at| at <= self.now) {
            let page = self.hostile.source.page();
            let query = page.open_query().filter(|_| page.activity() == Activity::Busy);
            let stuck_since = self.open_query.observe(query, self.now);
            let activity = stuck_since.map_or(page.activity(), Activity::IdleSince);
            let same = self.claim.filter(|(before, _)| *before == activity);
            self.claim = same.or(Some((activity, self.now)));
        }
        for client in [&mut self.hostile, &mut self.honest] {
            client.reader.read_if_due(self.now, &mut self.scheduler, &self.epoll);
        }
        self.scheduler.advance(self.now);
        if let Some(readings) = self.hostile.reader.take_readings() {
            assert_eq!(readings[1].is_some(), self.hostile.reader.annex().is_some());
        }
    }

    /// The floor if the honest client were alone.
    fn honest_floor(&self) -> Priority {
        let is_busy = self.scheduler.standings().last().is_some_and(|honest| honest.busy);
        if is_busy { self.honest.terms.priority } else { Priority::BEST_EFFORT }
    }

    /// A page can say "busy", or buy one linger with each change. It can do no more.
    fn check_page_without_annex(&self, is_busy: bool) {
        assert_eq!(self.hostile.reader.stuck_queries(), self.open_query.stuck_count);
        match self.claim.expect("a new page is read at once") {
            (Activity::Busy, _) => assert!(is_busy),
            (Activity::IdleSince(time), read) => {
                assert_eq!(is_busy, self.now < time.min(read) + self.hostile.terms.linger);
            }
        }
    }

    fn check(&self) {
        assert!(self.alarm().is_none_or(|alarm| alarm > self.now), "the engine would spin");
        let mut standings = self.scheduler.standings();
        let (Some(hostile), Some(honest)) = (standings.next(), standings.next()) else {
            panic!("a client is lost");
        };
        let terms = self.hostile.terms;
        let counts = hostile.busy && !hostile.over_budget && !terms.exempt;
        let highest = terms.priority.max(self.highest.unwrap_or_default());
        let allowed = if counts { highest } else { Priority::BEST_EFFORT };
        let floor = self.scheduler.floor();
        assert!((self.honest_floor()..=allowed.max(self.honest_floor())).contains(&floor));
        if self.highest.is_none() {
            self.check_page_without_annex(hostile.busy);
            assert_eq!(floor, allowed.max(self.honest_floor()));
        }
        if let Some(Budget { runtime, period }) = terms.budget {
            let periods = 1 + (self.now - START).as_nanos() / period.as_nanos();
            assert!(self.held.as_nanos() <= periods * runtime.as_nanos(), "past its budget");
        }

        assert_eq!(honest.parked, self.honest.terms.priority < floor);
        let is_busy = self.honest.source.page().activity() == Activity::Busy;
        let will_be_read = self.honest.reader.next_read().is_some();
        assert!(honest.busy == is_busy || will_be_read, "the honest client goes unheard");
    }
}

/// Whatever the history holds, a reader gets a short run of segments, in order.
fn check_history(page: &Page, known: u64, now: Time) {
    let (Some(tally), Some(segments)) = (page.history().tally(), page.history().after(known))
    else {
        return assert!(page.history().tally().is_none() && page.history().after(0).is_none());
    };
    assert!(segments.len() <= PAGE_SIZE / 32);
    assert!(segments.is_sorted_by(|(a, _), (b, _)| a + 1 == *b));
    assert!(segments.iter().all(|(number, segment)| *number > known && segment.work(now) <= now));
    let newest = segments.last();
    assert_eq!(newest.map(|(number, _)| *number), Some(tally.count()).filter(|n| *n > known));
    assert!(newest.is_none_or(|(_, segment)| segment.work(now) <= tally.work(now)));
}

/// Whatever the page holds, each side reads what the other writes next.
fn check_writes(source: &ActivitySource, terms: Terms, now: Time) {
    let page = source.page();
    let claim = source.page().activity();
    page.set_terms(terms.priority.get(), terms.linger, 3);
    page.set_gate(Gate::Closed, now);
    assert_eq!((page.priority(), page.linger()), (terms.priority.get().into(), terms.linger));
    assert_eq!((page.cpu(), page.gate(), page.lease_end()), (3, Gate::Closed, now));
    assert_eq!(page.activity(), claim);

    let mut tally = Tally::default();
    tally.begin(now, terms.linger);
    page.want_ring(true);
    assert!(page.publish(&tally));
    assert_eq!((page.activity(), page.history().tally()), (Activity::Busy, Some(tally)));
}

libfuzzer_sys::fuzz_target!(|input: Input| {
    let priority = |level: u8| Priority::saturating((level % 100).into());
    let hostile = Terms {
        priority: priority(input.priority),
        exempt: input.exempt,
        linger: micros(input.linger_us),
        budget: input.budget_us.map(|(runtime, rest)| {
            // The least that a policy allows.
            let runtime = micros(runtime.max(100));
            Budget { runtime, period: runtime + micros(rest) }
        }),
    };
    let honest = Terms { priority: priority(input.honest_priority), ..Terms::default() };
    let mut bench = Bench::new(hostile, input.highest_priority.map(priority), honest);
    bench.turn();
    input.steps.iter().for_each(|step| bench.take(step));
    for known in [0, input.known] {
        check_history(bench.hostile.source.page(), known, bench.now);
    }
    check_writes(&bench.hostile.source, hostile, bench.now);
});
