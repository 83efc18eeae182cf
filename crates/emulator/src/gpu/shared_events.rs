//! Events that several processes record and wait for.

use super::Client;
use super::lanes::{Place, Step};
use std::collections::BTreeMap;

#[derive(Debug)]
struct Event {
    creator: Client,
    /// The end of the work that it was last recorded after.
    place: Option<Place>,
}

#[derive(Debug, Default)]
pub struct SharedEvents(BTreeMap<u64, Event>);

impl SharedEvents {
    pub fn exists(&self, id: u64) -> bool {
        self.0.contains_key(&id)
    }

    pub fn create(&mut self, id: u64, creator: Client) {
        self.0.insert(id, Event { creator, place: None });
    }

    pub fn destroy(&mut self, id: u64) {
        self.0.remove(&id);
    }

    pub fn record(&mut self, id: u64, place: Place) {
        self.0.entry(id).and_modify(|event| event.place = Some(place));
    }

    /// The step that waits for the event's latest record.
    pub fn wait_for(&self, id: u64) -> Step {
        self.0.get(&id).and_then(|event| event.place).map_or(Step::Nothing, Step::AfterOther)
    }

    /// Destroys the events of a process that has ended, and drops its records.
    pub fn forget(&mut self, client: Client) {
        self.0.retain(|_, event| event.creator != client);
        for event in self.0.values_mut() {
            event.place.take_if(|place| place.client == client);
        }
    }
}
