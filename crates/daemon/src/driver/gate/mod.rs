//! Any driver: the interposer of a parked process holds its launches back.

mod gates;

pub(super) use gates::Gates;

use super::nvidia::cards;
use super::{Driver, Error, Gpu, Parker, Starter};
use gpuprio_core::Backend;
use std::sync::{Arc, OnceLock};

pub const STARTER: Starter = Starter {
    backend: Backend::Gate,
    start: |_| {
        Ok(Arc::new(AnyGpu { cards: cards::present().unwrap_or_default(), gpus: OnceLock::new() }))
    },
    release: None,
};

/// It tells GPUs apart where NVIDIA's kernel module names them.
struct AnyGpu {
    cards: Vec<cards::Card>,
    /// Asking for them can wake a GPU, so it is put off until this backend is used.
    gpus: OnceLock<Vec<Gpu>>,
}

impl Driver for AnyGpu {
    fn gpus(&self) -> &[Gpu] {
        self.gpus.get_or_init(|| cards::identify(&self.cards))
    }

    fn reason_to_leave(&self) -> Option<&'static str> {
        (cards::present()? != self.cards).then_some(cards::CHANGED)
    }

    fn parker(&self, gpu: usize) -> Result<Box<dyn Parker>, Error> {
        Ok(Box::new(Gates::new(gpu)))
    }
}
