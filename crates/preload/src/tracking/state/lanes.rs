//! All lanes, and the contexts that they are in.

use super::counter::Counter;
use super::lane::{Lane, Progress};
use super::stream::{Key, Stream};
use crate::driver::{Context, Handle, Owner};
use std::collections::VecDeque;
use std::sync::Arc;

#[derive(Default)]
pub struct Lanes {
    /// In the order in which the watcher is to look at them.
    open: VecDeque<Lane>,
    contexts: Vec<Arc<Context>>,
    /// The contexts that a call may be ending. Their lanes neither count nor are asked.
    paused: Vec<Handle>,
    spare_counters: Vec<&'static Counter>,
    last_id: u64,
    /// Those of closed lanes that have yet to be reported.
    launches: u64,
}

impl Lanes {
    pub fn len(&self) -> usize {
        self.open.len()
    }

    pub fn is_empty(&self) -> bool {
        self.open.is_empty()
    }

    pub fn iter(&self) -> impl DoubleEndedIterator<Item = &Lane> {
        self.open.iter()
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = &mut Lane> {
        self.open.iter_mut()
    }

    pub fn is_paused(&self, lane: &Lane) -> bool {
        self.paused.contains(&lane.stream.context.owner.context)
    }

    pub fn any_can_run(&self) -> bool {
        self.iter().any(|lane| lane.is_runnable && !self.is_paused(lane))
    }

    fn position(&self, key: Key) -> Option<usize> {
        self.open.iter().rposition(|lane| lane.stream.key == key && !lane.is_orphan)
    }

    pub fn of_stream(&mut self, key: Key) -> Option<&mut Lane> {
        let index = self.position(key)?;
        self.open.get_mut(index)
    }

    pub fn with_id(&mut self, id: u64) -> Option<&mut Lane> {
        self.open.iter_mut().rfind(|lane| lane.id == id)
    }

    pub fn partners_of(&self, stream: &Stream) -> impl Iterator<Item = &Lane> {
        self.iter().filter(|lane| lane.stream.is_partner_of(stream))
    }

    /// The stream's lane, which is opened if need be. `None` if its context has ended.
    pub fn lane_for(&mut self, stream: &Stream) -> Option<&mut Lane> {
        if let Some(index) = self.position(stream.key) {
            return self.open.get_mut(index);
        }
        self.contexts.iter().find(|known| Arc::ptr_eq(known, &stream.context))?;
        let counter = self.spare_counters.pop().unwrap_or_else(|| Box::leak(Box::default()));
        self.last_id += 1;
        self.open.push_back(Lane::new(self.last_id, stream.clone(), counter));
        self.open.back_mut()
    }

    /// The lane that is to be looked at next. It goes to the back.
    pub fn take_turn(&mut self) -> Option<u64> {
        let id = self.open.front()?.id;
        self.open.rotate_left(1);
        Some(id)
    }

    /// All up to `done` has ended. Returns whether that lane is closed now.
    pub fn finish(&mut self, done: Progress) -> bool {
        let Some(index) = self.open.iter().rposition(|lane| lane.id == done.lane) else {
            return true;
        };
        let is_closed = self.open[index].finish(done);
        if is_closed && let Some(lane) = self.open.remove(index) {
            self.retire(lane);
        }
        is_closed
    }

    fn retire(&mut self, mut lane: Lane) {
        self.launches += lane.take_launches();
        self.spare_counters.push(lane.counter);
    }

    /// How many launches there have been since the last call.
    pub fn take_launches(&mut self) -> u64 {
        let of_open_lanes: u64 = self.open.iter_mut().map(Lane::take_launches).sum();
        of_open_lanes + std::mem::take(&mut self.launches)
    }

    pub fn context_of(&mut self, owner: Owner) -> Arc<Context> {
        if let Some(known) = self.contexts.iter().find(|known| known.owner == owner) {
            return Arc::clone(known);
        }
        let context = Arc::new(Context::new(owner));
        self.contexts.push(Arc::clone(&context));
        context
    }

    pub fn contexts(&self) -> &[Arc<Context>] {
        &self.contexts
    }

    pub fn pause(&mut self, context: Handle) {
        self.paused.push(context);
    }

    pub fn resume(&mut self, context: Handle) {
        if let Some(index) = self.paused.iter().position(|paused| *paused == context) {
            self.paused.swap_remove(index);
        }
    }

    /// Forgets these contexts and their lanes, without a word to the driver.
    pub fn forget(&mut self, is_ending: impl Fn(Owner) -> bool) {
        self.contexts.retain(|context| !is_ending(context.owner));
        for lane in std::mem::take(&mut self.open) {
            if is_ending(lane.stream.context.owner) {
                lane.counter.end_epoch();
                self.retire(lane);
            } else {
                self.open.push_back(lane);
            }
        }
    }
}
