//! Threads and deadlines, against the rule's plain statement.

use gpuprio_core::{Budget, Claim, IdlePriorities, Pid, Priority};
use gpuprio_policy::{Event, Limits, Scheduler, Terms};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use std::time::Duration;

const PROCESSES: usize = 4;
const SLOTS: usize = 3;
/// The random tests use those below this.
const PRIORITIES: u8 = 4;

fn ms(count: u64) -> Duration {
    Duration::from_millis(count)
}

fn priority(level: u8) -> Priority {
    Priority::saturating(level.into())
}

/// A process whose threads all keep their priority and their deadline.
#[derive(Clone, Copy, Debug)]
struct Setup {
    linger: u64,
    budget: Option<Budget>,
    threads: [(u8, Option<u64>); SLOTS],
}

impl Setup {
    fn lowest(&self) -> u8 {
        self.threads.iter().map(|(priority, _)| *priority).min().unwrap()
    }

    fn limits(&self) -> Limits {
        let highest = self.threads.iter().map(|(priority, _)| *priority).max().unwrap();
        let shortest = self.threads.iter().filter_map(|(_, deadline)| *deadline).min();
        Limits {
            highest: priority(highest),
            shortest_deadline: shortest.map(ms),
            ..Limits::default()
        }
    }
}

#[derive(Clone, Copy, Debug)]
enum Action {
    Launch,
    End,
    Wait(bool),
}

/// After a gap, a thread of a process acts.
type Step = (u64, usize, usize, Action);

fn budgets() -> impl Strategy<Value = Option<Budget>> {
    let budget = |(runtime, rest)| Budget { runtime: ms(runtime), period: ms(runtime + rest) };
    prop::option::of((1..8u64, 1..6u64).prop_map(budget))
}

fn setups() -> impl Strategy<Value = [Setup; PROCESSES]> {
    let threads = prop::array::uniform((0..PRIORITIES, prop::option::weighted(0.7, 1..20u64)));
    let setup = |(linger, budget, threads)| Setup { linger, budget, threads };
    prop::array::uniform((0..3u64, budgets(), threads).prop_map(setup))
}

fn steps() -> impl Strategy<Value = Vec<Step>> {
    let action = prop_oneof![
        4 => Just(Action::Launch),
        4 => Just(Action::End),
        1 => any::<bool>().prop_map(Action::Wait),
    ];
    prop::collection::vec((0..4u64, 0..PROCESSES, 0..SLOTS, action), 0..80)
}

#[derive(Clone, Copy, Default)]
struct Thread {
    start: u64,
    /// The end of time while it works.
    busy_until: u64,
    is_waiting: bool,
}

/// Honest clients, and the scheduler that hears them. Its clock counts milliseconds.
struct World {
    setups: [Setup; PROCESSES],
    threads: [[Thread; SLOTS]; PROCESSES],
    scheduler: Scheduler,
    now: u64,
}

impl World {
    fn new(setups: [Setup; PROCESSES], limit: Option<Budget>) -> Self {
        let scheduler = Scheduler::new(PROCESSES, limit);
        let mut world = Self { setups, threads: Default::default(), scheduler, now: 0 };
        for (process, setup) in setups.iter().enumerate() {
            let terms =
                Terms { linger: ms(setup.linger), budget: setup.budget, ..Terms::default() };
            world.scheduler.apply(ms(0), Pid(process as i32), Event::Admit(terms));
            world.report(process, Event::Limit(setup.limits()));
            world.act(process, 0, Action::Wait(false));
        }
        world
    }

    fn report(&mut self, process: usize, event: Event) {
        self.scheduler.apply(ms(self.now), Pid(process as i32), event);
    }

    fn tick(&mut self) {
        self.now += 1;
        self.scheduler.advance(ms(self.now));
    }

    fn act(&mut self, process: usize, slot: usize, action: Action) {
        let setup = self.setups[process];
        let thread = &mut self.threads[process][slot];
        let event = match action {
            Action::Launch => {
                if self.now >= thread.busy_until {
                    thread.start = self.now;
                }
                thread.busy_until = u64::MAX;
                let (priority, deadline) = setup.threads[slot];
                let claim = Claim { priority: Some(priority), deadline: deadline.map(ms) };
                Event::Busy { slot, claim, segment: ms(thread.start) }
            }
            Action::End => {
                thread.busy_until = thread.busy_until.min(self.now + setup.linger);
                Event::Idle { slot, since: ms(self.now) }
            }
            Action::Wait(is_waiting) => {
                thread.is_waiting = is_waiting;
                Event::IdlePriorities(IdlePriorities {
                    waiting: self.waiting(process),
                    lowest: Some(setup.lowest()),
                })
            }
        };
        self.report(process, event);
    }

    fn waiting(&self, process: usize) -> Option<u8> {
        let threads = self.threads[process].iter().zip(self.setups[process].threads);
        threads.filter(|(thread, _)| thread.is_waiting).map(|(_, (priority, _))| priority).max()
    }

    /// The priority of each part of its work, and when that is due.
    fn work(&self, process: usize) -> Vec<(u8, Option<u64>)> {
        let threads = self.threads[process].iter().zip(self.setups[process].threads);
        let busy = threads.filter(|(thread, _)| self.now < thread.busy_until);
        busy.map(|(thread, (priority, deadline))| (priority, deadline.map(|d| thread.start + d)))
            .collect()
    }

    fn all_work(&self) -> impl Iterator<Item = (u8, Option<u64>)> {
        (0..PROCESSES).flat_map(|process| self.work(process))
    }

    fn stated_floor(&self) -> u8 {
        self.all_work().map(|(priority, _)| priority).max().unwrap_or(0)
    }

    /// As the manual states it, without budgets and `rt_runtime`.
    fn is_stated_parked(&self, process: usize) -> bool {
        let floor = self.stated_floor();
        let due_at_floor = |(priority, due)| (priority == floor).then_some(due);
        let on_time =
            self.all_work().filter_map(due_at_floor).flatten().filter(|due| *due > self.now);
        let earliest = on_time.min().filter(|_| floor > 0);

        let work = self.work(process);
        let of_work = work.iter().map(|(priority, _)| *priority).max();
        let standing = of_work.unwrap_or(self.setups[process].lowest());
        if standing.max(self.waiting(process).unwrap_or(0)) != floor {
            return standing.max(self.waiting(process).unwrap_or(0)) < floor;
        }
        let mut own = work.into_iter().filter_map(due_at_floor);
        of_work == Some(floor)
            && earliest.is_some()
            && own.all(|due| due.is_some() && due != earliest)
    }

    fn parked(&self) -> Vec<bool> {
        self.scheduler.standings().map(|standing| standing.parked).collect()
    }

    /// All that the scheduler says about priority `p` and those above it.
    fn above(&self, p: u8) -> impl PartialEq + std::fmt::Debug + use<> {
        let is_throttled = |level| self.scheduler.is_throttled_at(priority(level));
        let throttles: Vec<_> = (p..PRIORITIES).map(is_throttled).collect();
        let describe = |(process, standing): (usize, gpuprio_policy::Standing)| {
            let is_protected = |(level, _): &(u8, _)| *level >= p && !is_throttled(*level);
            let has_work = !standing.over_budget && self.work(process).iter().any(is_protected);
            let used = self.scheduler.budget_used(standing.pid);
            (
                has_work.then_some(standing.parked),
                (self.setups[process].lowest() >= p).then_some(used),
            )
        };
        let processes: Vec<_> = self.scheduler.standings().enumerate().map(describe).collect();
        (Some(self.scheduler.floor().get()).filter(|floor| *floor >= p), throttles, processes)
    }
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 500,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn the_scheduler_agrees_with_the_plain_statement(setups in setups(), steps in steps()) {
        let mut world = World::new(setups.map(|setup| Setup { budget: None, ..setup }), None);
        for (gap, process, slot, action) in steps {
            for _ in 0..gap {
                let alarm = world.scheduler.next_deadline();
                let before = world.parked();
                world.tick();
                prop_assert!(alarm == Some(ms(world.now)) || world.parked() == before);
            }
            world.act(process, slot, action);
            let stated: Vec<_> = (0..PROCESSES).map(|it| world.is_stated_parked(it)).collect();
            prop_assert_eq!(world.scheduler.floor().get(), world.stated_floor());
            prop_assert_eq!(world.parked(), stated);
        }
    }

    #[test]
    fn no_thread_below_a_priority_changes_anything_at_it_or_above(
        mut setups in setups(),
        limit in budgets(),
        p in 1..PRIORITIES,
        steps in steps(),
    ) {
        // The threads of a process share its budget.
        for setup in &mut setups {
            if setup.lowest() < p && setup.limits().highest.get() >= p {
                setup.budget = None;
            }
        }
        let mut with_all = World::new(setups, limit);
        let mut without_lower = World::new(setups, limit);
        for (gap, process, slot, action) in steps {
            for _ in 0..gap {
                with_all.tick();
                without_lower.tick();
                prop_assert_eq!(with_all.above(p), without_lower.above(p));
            }
            with_all.act(process, slot, action);
            if setups[process].threads[slot].0 >= p {
                without_lower.act(process, slot, action);
            }
        }
    }

    #[test]
    fn a_page_that_lies_gains_no_more_than_its_highest_priority_and_shortest_deadline(
        setups in setups(),
        steps in steps(),
        lies in prop::collection::vec(any::<(u8, Option<u8>, u8, u8)>(), 80),
    ) {
        let mut world = World::new(setups.map(|setup| Setup { budget: None, ..setup }), None);
        let Limits { highest, shortest_deadline, .. } = setups[0].limits();
        let mut last_lies = Vec::new();
        for ((gap, process, slot, action), (level, deadline, segment, place)) in steps.into_iter().zip(lies) {
            (0..gap).for_each(|_| world.tick());
            if process != 0 {
                world.act(process, slot, action);
            } else if let Action::Wait(_) = action {
                world.report(0, Event::IdlePriorities(IdlePriorities { waiting: Some(level), lowest: deadline }));
            } else {
                let deadline = deadline.map(|micros| Duration::from_micros(micros.into()));
                let claim = Claim { priority: Some(level), deadline };
                let slot = usize::from(place % 16);
                world.report(0, Event::Busy { slot, claim, segment: ms(segment.into()) });
                last_lies.push(world.now);
            }

            let floor = world.stated_floor();
            prop_assert!(world.scheduler.floor() <= highest.max(priority(floor)));
            prop_assert!(world.parked()[0] || priority(floor) <= highest);
            // It can park an equal only while a segment that it has opened could be due earlier.
            let could_be_earlier = |due: Option<u64>| {
                let mut own = last_lies.iter().filter_map(|at| Some(ms(*at) + shortest_deadline?));
                let is_before = |own, due| own < ms(due) || due <= world.now;
                own.any(|own| own > ms(world.now) && due.is_some_and(|due| is_before(own, due)))
            };
            for honest in (1..PROCESSES).filter(|honest| !world.is_stated_parked(*honest)) {
                let is_outranked = highest > priority(floor);
                let is_overtaken = highest == priority(floor)
                    && world.work(honest).into_iter().any(|(_, due)| could_be_earlier(due));
                prop_assert!(!world.parked()[honest] || is_outranked || is_overtaken);
            }
        }
    }
}
