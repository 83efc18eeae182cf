//! Asking the driver how far the lanes have got.

use super::bypass;
use super::fence::{fence_exposed_lanes, is_exposed};
use super::query::{self, conclude};
use super::state::{Lane, Progress, State};
use super::tracker::Tracker;
use crate::driver::{Event, Handle, LEGACY};
use std::sync::Arc;

enum Question {
    /// Has the lane's first step ended?
    Step(Arc<Event>),
    /// Has all ended, up to the lane's completion event?
    Completion(Arc<Event>),
    /// Has this stream drained?
    Stream(Handle),
}

/// A question with what was known when it was chosen.
struct Inquiry {
    question: Question,
    context: Handle,
    progress: Progress,
}

/// Looks at the lanes in turn, until each slot has one with work that can run. Only the
/// watcher's thread may call this.
pub fn look(tracker: &Tracker) {
    // The thread that loaded the module may have been inside a hook.
    if bypass::is_possible() && tracker.inspect(|state| state.lanes.iter().any(is_exposed)) {
        fence_exposed_lanes(tracker);
    }
    let count = tracker.inspect(|state| state.lanes.begin_look());
    let mut can_run = 0;
    for _ in 0..count {
        let Some(id) = tracker.inspect(|state| state.lanes.take_turn(can_run)) else { break };
        loop {
            let _turn = tracker.query_turn.lock();
            if !ask_once(tracker, id) {
                break;
            }
        }
        can_run |= tracker.inspect(|state| {
            state.lanes.with_id(id).filter(|lane| lane.is_runnable).map_or(0, |lane| lane.slots())
        });
    }
    // An explicit segment may have ended where the lock could not be taken.
    if can_run == 0 {
        tracker.change(|_| ());
    }
}

/// The caller has the turn. Returns whether there is more to ask about this lane.
fn ask_once(tracker: &Tracker, id: u64) -> bool {
    let Some(Inquiry { question, context, progress }) = tracker.inspect(|state| choose(state, id))
    else {
        // The lane may have been closed instead.
        tracker.change(|_| ());
        return false;
    };
    tracker.link.page().work.renew_query();
    let driver = &tracker.driver;
    let ask = |query: &dyn Fn() -> bool| {
        // Outside the relaxed mode, a query spoils other threads' captures.
        driver.pushed(context, || (driver.relax() || !tracker.is_capturing()) && query())
    };
    match question {
        Question::Step(end) => {
            let is_pending = end.is_promised() || ask(&|| driver.is_pending(end.handle));
            conclude(tracker, |state| {
                if let Some(lane) = state.lanes.with_id(id) {
                    lane.note_step(&end, is_pending);
                }
            });
            !is_pending
        }
        Question::Completion(event) => {
            let has_work = ask(&|| driver.is_pending(event.handle));
            conclude(tracker, |state| note_tail(state, progress, has_work));
            false
        }
        Question::Stream(handle) => {
            let has_work = ask(&|| driver.has_work(handle));
            conclude(tracker, |state| note_tail(state, progress, has_work));
            false
        }
    }
}

/// Chooses the next question about a lane, and notes it as the state's query.
fn choose(state: &mut State, id: u64) -> Option<Inquiry> {
    let lane = state.lanes.iter().rfind(|lane| lane.id == id)?;
    if state.lanes.is_paused(lane) {
        return None;
    }
    let context = lane.stream.context.owner.context;
    let progress = lane.progress();
    let Some(question) = question_about(lane, state) else {
        note_nothing_to_ask(state, progress);
        return None;
    };
    let stream = match question {
        Question::Stream(handle) => Some(handle),
        Question::Step(_) | Question::Completion(_) => None,
    };
    query::begin(state, context, stream);
    Some(Inquiry { question, context, progress })
}

fn question_about(lane: &Lane, state: &State) -> Option<Question> {
    let key = lane.stream.key;
    // The legacy stream shares the fate of every blocking one.
    let is_guarded = |handle| match handle {
        LEGACY => !state.guarded.is_empty(),
        _ => state.guarded.contains(&handle),
    };
    if let Some(step) = lane.first_step() {
        return Some(Question::Step(Arc::clone(&step.end)));
    }
    let has_calls = lane.counter.read().has_calls();
    if !lane.has_tail && !has_calls {
        return None;
    }
    if let Some(completion) = &lane.completion {
        // What a call has submitted lies behind the completion event, but the legacy stream covers it.
        let has_waits = || state.lanes.iter().any(Lane::has_waits);
        let legacy_can_tell = || state.captures.is_empty() && !is_guarded(LEGACY) && !has_waits();
        if has_calls && key.is_per_thread() && legacy_can_tell() {
            return Some(Question::Stream(LEGACY));
        }
        return Some(Question::Completion(Arc::clone(&completion.event)));
    }
    // The legacy stream would tell of its partners' later waits, for which its work is fenced.
    if key.is_legacy() && state.lanes.partners_of(&lane.stream).any(Lane::has_waits) {
        return None;
    }
    let may_be_gone = lane.is_orphan || (key.can_be_destroyed() && bypass::is_possible());
    let can_ask = lane.stream.can_be_named_anywhere() && !may_be_gone && !is_guarded(key.handle);
    can_ask.then_some(Question::Stream(key.handle))
}

/// The lane is spent, or else cannot be asked at present.
fn note_nothing_to_ask(state: &mut State, progress: Progress) {
    let Some(lane) = state.lanes.with_id(progress.lane) else { return };
    if lane.has_tail {
        lane.note_quiet(progress);
    } else {
        note_tail(state, progress, false);
    }
}

fn note_tail(state: &mut State, progress: Progress, has_work: bool) {
    let is_closed = !has_work && state.lanes.finish(progress);
    if is_closed {
        return;
    }
    let Some(lane) = state.lanes.with_id(progress.lane) else { return };
    if has_work {
        lane.note_tail_at_work();
    } else {
        lane.note_quiet(progress);
    }
}
