//! Which of the daemon's GPUs the process works on. While the daemon has only one, every
//! set here is empty.

use gpuprio_protocol::{Annex, GpuSet, Uuid};

#[derive(Default)]
pub struct Gpus {
    /// The daemon's, in its order, if it has several.
    of_daemon: Vec<Uuid>,
    /// That list comes from the present page.
    is_current: bool,
    /// Those on which the process has launched.
    launched: Vec<Option<Uuid>>,
    /// Those that CUDA lets it use, once that has been asked.
    pub visible: Option<Vec<Option<Uuid>>>,
}

impl Gpus {
    pub fn note_new_page(&mut self) {
        self.is_current = false;
    }

    /// Returns whether the daemon's list has changed.
    pub fn read(&mut self, annex: &Annex) -> bool {
        if std::mem::replace(&mut self.is_current, true) {
            return false;
        }
        let list: Vec<_> = annex.gpus().collect();
        std::mem::replace(&mut self.of_daemon, list) != self.of_daemon
    }

    pub fn are_several(&self) -> bool {
        !self.of_daemon.is_empty()
    }

    /// A GPU that the daemon does not know may be any of its own.
    pub fn set_of(&self, gpu: Option<Uuid>) -> GpuSet {
        let all = ((1u32 << self.of_daemon.len()) - 1) as GpuSet;
        self.of_daemon.iter().position(|known| Some(*known) == gpu).map_or(all, |index| 1 << index)
    }

    pub fn note_launch(&mut self, gpu: Option<Uuid>) {
        if !self.launched.contains(&gpu) {
            self.launched.push(gpu);
        }
    }

    /// Those on which it has launched, or else those on which it could.
    pub fn own(&self) -> GpuSet {
        let visible = self.visible.as_deref().unwrap_or_default();
        let own = if self.launched.is_empty() { visible } else { &self.launched };
        own.iter().fold(0, |set, gpu| set | self.set_of(*gpu))
    }
}
