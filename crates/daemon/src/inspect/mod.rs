//! Looking at other processes, and placing their threads. All of this can wait
//! for the process in question, so only [workers](crate::workers) run it.

mod halt;
mod placement;
mod store;
pub mod threads;
mod watcher;

pub use halt::{Halt, HaltCheck};
pub use placement::WantedPlacement;
pub use store::Store;

use gpuprio_linux::{Error, Image, Process, Program, Result, Thread, ThreadState};
use gpuprio_policy::{Identity, Priority};
use placement::Placement;
use std::sync::Arc;
use store::Record;
use watcher::WatcherPlacement;

/// What procfs says about a process, as far as its terms depend on it.
#[derive(Clone, Debug, Default)]
pub struct Facts {
    pub identity: Identity,
    /// The name that procfs shows to everybody.
    pub short_name: String,
    /// The highest real-time priority among its threads.
    pub cpu_priority: Priority,
    /// Its `RLIMIT_RTPRIO`.
    pub real_time_limit: Priority,
}

/// What follows from the rule that a process matched at the last inspection.
#[derive(Default)]
pub struct Orders {
    pub has_rule: bool,
    pub placement: WantedPlacement,
    /// Where its watcher belongs, if that is to be real-time.
    pub watcher_core: Option<usize>,
}

pub enum Outcome {
    /// It is the first inspection, or the process is somebody else now. The
    /// orders were not carried out, since another rule may apply.
    NewIdentity { after_exec: bool },
    /// The orders were carried out, as far as possible.
    Done { trouble: Option<placement::Error> },
}

pub struct Inspection {
    pub facts: Facts,
    pub outcome: Outcome,
}

/// What is remembered of one process from one inspection to the next.
pub struct Inspector {
    process: Arc<Process>,
    store: Store,
    /// Its program as it was first seen. A later rename, or a new title, changes nothing.
    program: Option<(Image, Program)>,
    identity: Option<Identity>,
    placement: Placement,
    watcher: WatcherPlacement,
    /// What the store has.
    stored: Option<Record>,
}

/// A thread that is ending shows no program, and the root as its control group.
fn require_alive(thread: Thread<'_>) -> Result<()> {
    if thread.stat()?.state == ThreadState::Ending { Err(Error::ThreadEnded) } else { Ok(()) }
}

impl Inspector {
    pub fn new(process: Arc<Process>, store: Store) -> Self {
        Self {
            process,
            store,
            program: None,
            identity: None,
            placement: Placement::default(),
            watcher: WatcherPlacement::default(),
            stored: None,
        }
    }

    /// Takes over from the daemon before this one.
    fn recall(&mut self) -> Result<()> {
        self.stored = self.store.load(&self.process)?;
        if let Some(record) = &self.stored {
            self.program = record.program();
            self.placement = record.placement.clone();
        }
        Ok(())
    }

    /// After an error, all that was known before still stands.
    pub fn inspect(&mut self, orders: &Orders) -> Result<Inspection> {
        if self.identity.is_none() {
            self.recall()?;
        }
        let process = Arc::clone(&self.process);
        let thread = process.living_thread()?;
        let image = thread.image()?;
        let known = self.program.as_ref().filter(|(known, _)| known.is_same_as(&image));
        let after_exec = known.is_none() && self.identity.is_some();
        let program = match known {
            Some((_, program)) => program.clone(),
            None => thread.program()?,
        };
        let identity = thread.owner()?.with_program(program.clone());

        let is_new = after_exec || self.identity.as_ref() != Some(&identity);
        let outcome = if is_new {
            require_alive(thread)?;
            Outcome::NewIdentity { after_exec }
        } else {
            let trouble = self.carry_out(orders).err();
            if let Some(core) = orders.watcher_core {
                // Nothing else depends on it, and the next inspection tries again.
                let _ = self.watcher.keep(&process, core);
            }
            Outcome::Done { trouble }
        };
        let facts = Facts {
            identity: identity.clone(),
            short_name: process.main_thread().stat()?.name().into(),
            cpu_priority: threads::cpu_priority(&process)?,
            real_time_limit: thread.real_time_limit()?,
        };
        if is_new {
            self.program = Some((image, program));
            self.identity = Some(identity);
        }
        Ok(Inspection { facts, outcome })
    }

    /// What is about to be changed goes on record first, for the next daemon.
    fn carry_out(&mut self, orders: &Orders) -> std::result::Result<(), placement::Error> {
        let changes = self.placement.plan(&self.process, &orders.placement)?;
        let recorded = self.record(orders.has_rule);
        self.placement.make(&changes)?;
        recorded?;
        self.record(orders.has_rule)
    }

    fn record(&mut self, has_rule: bool) -> std::result::Result<(), placement::Error> {
        let is_needed = has_rule || !self.placement.is_empty();
        let record = is_needed.then(|| Record::new(self.program.as_ref(), &self.placement));
        if record != self.stored {
            match &record {
                Some(record) => self.store.save(&self.process, record)?,
                None => self.store.remove(self.process.pid()),
            }
            self.stored = record;
        }
        Ok(())
    }
}
