//! Which of the daemon's GPUs the process works on.

use gpuprio_core::{GpuSet, Uuid};
use gpuprio_shared::{OwnGpus, TermsBoard};

pub struct Gpus {
    /// The daemon's, in its order. Until one has named them, there is one without a name.
    of_daemon: Vec<Uuid>,
    /// That list comes from the present page.
    is_current: bool,
    /// Those on which the process has launched.
    launched: Vec<Option<Uuid>>,
    /// Those that CUDA lets it use, once that has been asked.
    pub visible: Option<Vec<Option<Uuid>>>,
}

impl Default for Gpus {
    fn default() -> Self {
        let of_daemon = vec![Uuid::default()];
        Self { of_daemon, is_current: false, launched: Vec::new(), visible: None }
    }
}

impl Gpus {
    pub fn note_new_page(&mut self) {
        self.is_current = false;
    }

    /// Returns whether the daemon's list has changed.
    pub fn read(&mut self, terms: &TermsBoard) -> bool {
        if self.is_current || terms.gpus().next().is_none() {
            return false;
        }
        self.is_current = true;
        let list = terms.gpus().collect();
        std::mem::replace(&mut self.of_daemon, list) != self.of_daemon
    }

    /// Whether CUDA has to be asked which of them the process may use.
    pub fn has_choice(&self) -> bool {
        self.of_daemon.len() > 1
    }

    pub fn all(&self) -> GpuSet {
        GpuSet::first(self.of_daemon.len())
    }

    /// A GPU that the daemon does not know may be any of its own.
    pub fn set_of(&self, gpu: Option<Uuid>) -> GpuSet {
        self.of_daemon.iter().position(|known| Some(*known) == gpu).map_or(self.all(), GpuSet::only)
    }

    pub fn note_launch(&mut self, gpu: Option<Uuid>) {
        if !self.launched.contains(&gpu) {
            self.launched.push(gpu);
        }
    }

    /// Those on which it has launched, or else those on which it could.
    pub fn own(&self) -> OwnGpus {
        let visible = self.visible.as_deref().unwrap_or_default();
        let own = if self.launched.is_empty() { visible } else { &self.launched };
        let known = own.iter().fold(GpuSet::NONE, |set, gpu| set | self.set_of(*gpu));
        let used = if self.has_choice() { known } else { self.all() };
        OwnGpus { used, among: self.of_daemon.len() as u16 }
    }
}
