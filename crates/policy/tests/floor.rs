//! The scheduler against the rule's plain statement.

use gpuprio_core::{Budget, Claim, Pid, Priority};
use gpuprio_policy::{Event, Scheduler, Standing, Terms};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use std::collections::BTreeMap;
use std::time::Duration;

/// The random tests use those below this.
const PRIORITIES: u64 = 4;

const BUSY: Event = Event::Busy {
    slot: 0,
    claim: Claim { priority: None, deadline: None },
    segment: Duration::ZERO,
};

fn ms(count: u64) -> Duration {
    Duration::from_millis(count)
}

fn at(priority: u64) -> Terms {
    Terms { priority: Priority::saturating(priority), ..Terms::default() }
}

/// Plays steps such as `+H -b1`, and names the busy processes that may run.
fn running_after(steps: &str) -> Vec<&'static str> {
    const CAST: [(&str, u64); 5] = [("H", 3), ("M", 2), ("L", 1), ("b1", 0), ("b2", 0)];
    let mut scheduler = Scheduler::new(CAST.len(), None);
    for (pid, (_, priority)) in (0..).zip(CAST) {
        scheduler.apply(ms(0), Pid(pid), Event::Admit(at(priority)));
    }
    for step in steps.split(' ') {
        let pid = CAST.iter().position(|(name, _)| *name == &step[1..]).unwrap();
        let event =
            if step.starts_with('+') { BUSY } else { Event::Idle { slot: 0, since: ms(0) } };
        scheduler.apply(ms(0), Pid(pid as i32), event);
    }
    let running = scheduler.standings().filter(|s| s.busy && !s.parked);
    running.map(|s| CAST[s.pid.0 as usize].0).collect()
}

// The paper's Algorithm 2, which edits two lists, gets these four wrong.

#[test]
fn a_real_time_process_displaces_every_best_effort_one() {
    assert_eq!(running_after("+b1 +b2 +H"), ["H"]);
}

#[test]
fn a_best_effort_process_survives_the_end_of_another() {
    assert_eq!(running_after("+b1 +b2 -b1"), ["b2"]);
}

#[test]
fn the_holder_survives_the_end_of_a_parked_process() {
    assert_eq!(running_after("+H +b1 -b1"), ["H"]);
}

#[test]
fn the_end_of_the_lowest_does_not_admit_the_middle() {
    assert_eq!(running_after("+H +M +L -L"), ["H"]);
}

#[test]
fn a_full_table_refuses_newcomers_but_not_changes() {
    let mut scheduler = Scheduler::new(1, None);
    for (pid, priority) in [(1, 1), (2, 3), (1, 2)] {
        scheduler.apply(ms(0), Pid(pid), Event::Admit(at(priority)));
        scheduler.apply(ms(0), Pid(pid), BUSY);
    }
    assert!(scheduler.has_room_for(Pid(1)) && !scheduler.has_room_for(Pid(2)));
    assert_eq!(scheduler.floor().get(), 2);
}

/// A budget, kept one millisecond at a time.
#[derive(Default)]
struct Meter {
    used: u64,
    age: Option<u64>,
}

impl Meter {
    fn spent(&self, budget: Option<Budget>) -> bool {
        budget.is_some_and(|b| b.runtime < b.period && ms(self.used) >= b.runtime)
    }

    fn tick(&mut self, budget: Option<Budget>, in_use: bool) {
        let Some(budget) = budget else { return };
        self.used += u64::from(in_use);
        self.age = self.age.or(in_use.then_some(0)).map(|age| age + 1);
        if self.age.map(ms) == Some(budget.period) {
            *self = Self::default();
        }
    }
}

/// One priority's `rt_runtime`, kept in the same way.
#[derive(Default)]
struct Level {
    meter: Meter,
    /// For how long the floor has been below it since it was throttled.
    rested: u64,
}

impl Level {
    fn tick(&mut self, limit: Option<Budget>, is_reached: bool) {
        let Some(budget) = limit.filter(|_| self.meter.spent(limit)) else {
            return self.meter.tick(limit, is_reached);
        };
        self.rested += u64::from(!is_reached);
        self.meter.age = self.meter.age.map(|age| age + 1);
        let period_has_ended = self.meter.age.map(ms) >= Some(budget.period);
        if period_has_ended && ms(self.rested) >= budget.period - budget.runtime {
            *self = Self::default();
        }
    }
}

#[derive(Default)]
struct Plain {
    terms: Terms,
    working: bool,
    busy_until: Duration,
    meter: Meter,
}

/// The rule as the manual states it, with a clock that ticks in milliseconds.
#[derive(Default)]
struct Statement {
    processes: BTreeMap<Pid, Plain>,
    limit: Option<Budget>,
    /// By priority.
    levels: [Level; PRIORITIES as usize],
    now: Duration,
}

impl Plain {
    fn priority(&self) -> u8 {
        if self.meter.spent(self.terms.budget) { 0 } else { self.terms.priority.get() }
    }

    fn raises_floor(&self, now: Duration) -> bool {
        (self.working || now < self.busy_until) && !self.terms.exempt
    }
}

impl Statement {
    fn priority(&self, process: &Plain) -> u8 {
        let level = &self.levels[usize::from(process.priority())];
        if level.meter.spent(self.limit) { 0 } else { process.priority() }
    }

    fn floor(&self) -> u8 {
        let busy = self.processes.values().filter(|p| p.raises_floor(self.now));
        busy.map(|p| self.priority(p)).max().unwrap_or(0)
    }

    fn parked(&self) -> Vec<Pid> {
        let below = |p: &Plain| self.priority(p) < self.floor() && !p.terms.exempt;
        self.processes.iter().filter(|(_, p)| below(p)).map(|(pid, _)| *pid).collect()
    }

    fn tick(&mut self) {
        let floor = self.floor();
        for (priority, level) in (0..).zip(&mut self.levels).skip(1) {
            level.tick(self.limit, floor >= priority);
        }
        for p in self.processes.values_mut() {
            let holds = floor > 0 && p.raises_floor(self.now) && p.priority() == floor;
            p.meter.tick(p.terms.budget, holds);
        }
        self.now += ms(1);
    }

    fn apply(&mut self, pid: Pid, event: Event) {
        match (event, self.processes.get_mut(&pid)) {
            (Event::Admit(terms), _) => {
                let p = self.processes.entry(pid).or_default();
                if p.terms.budget != terms.budget {
                    p.meter = Meter::default();
                }
                p.terms = terms;
            }
            (Event::Busy { .. }, Some(p)) => p.working = true,
            (Event::Idle { since, .. }, Some(p)) if p.working => {
                p.working = false;
                p.busy_until = since.min(self.now) + p.terms.linger;
            }
            (Event::Release, Some(p)) => {
                p.working = false;
                p.busy_until = ms(0);
            }
            (Event::Leave, _) => drop(self.processes.remove(&pid)),
            _ => {}
        }
    }
}

fn budgets() -> impl Strategy<Value = Option<Budget>> {
    let budget = |(runtime, period)| Budget { runtime: ms(runtime), period: ms(period) };
    prop::option::of((1..8u64, 1..12u64).prop_map(budget))
}

fn events() -> impl Strategy<Value = Event> {
    let admit = |(priority, exempt, linger, budget)| {
        Event::Admit(Terms { exempt, linger: ms(linger), budget, ..at(priority) })
    };
    prop_oneof![
        3 => (0..PRIORITIES, prop::bool::weighted(0.15), 0..4u64, budgets()).prop_map(admit),
        4 => Just(BUSY),
        3 => (0..200u64).prop_map(|since| Event::Idle { slot: 0, since: ms(since) }),
        1 => Just(Event::Release),
        1 => Just(Event::Leave),
    ]
}

/// All that a scheduler says about priority `p` and those above it.
#[derive(Debug, PartialEq)]
struct Above {
    floor: Option<Priority>,
    throttles: Vec<bool>,
    /// Each process's budget, and its standing unless that is best effort for now.
    processes: Vec<(Duration, bool, Option<Standing>)>,
}

fn above(p: u64, scheduler: &Scheduler, priorities: &[u64]) -> Above {
    let is_throttled = |level| scheduler.is_throttled_at(Priority::saturating(level));
    let priority_of = |standing: &Standing| priorities[standing.pid.0 as usize];
    let describe = |standing: Standing| {
        let is_protected = !standing.over_budget && !is_throttled(priority_of(&standing));
        let used = scheduler.budget_used(standing.pid);
        (used, standing.over_budget, is_protected.then_some(standing))
    };
    Above {
        floor: Some(scheduler.floor()).filter(|floor| u64::from(floor.get()) >= p),
        throttles: (p..PRIORITIES).map(is_throttled).collect(),
        processes: scheduler.standings().filter(|s| priority_of(s) >= p).map(describe).collect(),
    }
}

#[test]
fn an_always_busy_priority_leaves_best_effort_its_share_and_a_higher_one_its_protection() {
    let limit = Budget { runtime: ms(950), period: ms(1000) };
    let mut scheduler = Scheduler::new(2, Some(limit));
    scheduler.apply(ms(0), Pid(10), Event::Admit(at(10)));
    scheduler.apply(ms(0), Pid(90), Event::Admit(at(90)));
    scheduler.apply(ms(0), Pid(10), BUSY);
    let mut best_effort_time = 0;
    for now in 0..33_000 {
        let has_job = now % 33 < 10;
        let event = if has_job { BUSY } else { Event::Release };
        scheduler.apply(ms(now), Pid(90), event);
        assert_eq!(scheduler.floor().get() == 90, has_job, "at {now} ms");
        best_effort_time += u64::from(!scheduler.floor().is_real_time());
    }
    // 50 ms in each period, which the jobs inside those 50 ms stretch to about 1,020 ms.
    assert_eq!(best_effort_time, 32 * 50);
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 1000,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn nothing_below_a_priority_changes_anything_at_it_or_above(
        limit in budgets(),
        p in 1..PRIORITIES,
        priorities in prop::array::uniform5(0..PRIORITIES),
        steps in prop::collection::vec((0..6u64, 0..5usize, events()), 0..120),
    ) {
        let mut with_all = Scheduler::new(5, limit);
        let mut without_lower = Scheduler::new(5, limit);
        let mut now = ms(0);
        for (gap, process, mut event) in steps {
            for _ in 0..gap {
                now += ms(1);
                with_all.advance(now);
                without_lower.advance(now);
                let expected = above(p, &without_lower, &priorities);
                prop_assert_eq!(above(p, &with_all, &priorities), expected);
            }
            if let Event::Admit(terms) = &mut event {
                terms.priority = Priority::saturating(priorities[process]);
            }
            with_all.apply(now, Pid(process as i32), event);
            if priorities[process] >= p {
                without_lower.apply(now, Pid(process as i32), event);
            }
        }
    }

    #[test]
    fn the_scheduler_agrees_with_the_plain_statement(
        limit in budgets(),
        steps in prop::collection::vec((0..6u64, 0..5i32, events()), 0..60),
    ) {
        let mut scheduler = Scheduler::new(5, limit);
        let mut statement = Statement { limit, ..Statement::default() };
        for (gap, pid, event) in steps {
            let deadline = scheduler.next_deadline();
            let before = (statement.floor(), statement.parked());
            for _ in 0..gap {
                statement.tick();
                if deadline.is_none_or(|deadline| statement.now < deadline) {
                    let after = (statement.floor(), statement.parked());
                    prop_assert_eq!(&after, &before, "a change came before the deadline");
                }
            }
            statement.apply(Pid(pid), event);
            scheduler.apply(statement.now, Pid(pid), event);
            let parked: Vec<_> = scheduler.standings().filter(|s| s.parked).map(|s| s.pid).collect();
            prop_assert_eq!(scheduler.floor().get(), statement.floor());
            prop_assert_eq!(parked, statement.parked());
        }
    }
}
