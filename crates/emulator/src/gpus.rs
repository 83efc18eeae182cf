//! All GPUs of the machine. Each has a runlist of its own, but a stream on one can wait
//! for a stream on another.

use crate::gpu::{Client, Gpu, Output};
use gpuprio_emulator_wire::{Command, Op, gpus};

/// It is never empty.
pub struct Gpus {
    pub all: Vec<Gpu>,
    /// What they have had to tell, each with its GPU's index.
    outputs: Vec<(usize, Output)>,
}

impl Gpus {
    pub fn new(all: Vec<Gpu>) -> Self {
        Self { all, outputs: Vec::new() }
    }

    pub fn submit(&mut self, client: Client, command: Command) {
        let is_for_all =
            matches!(command.op, Op::Resume | Op::CreateShared(_) | Op::DestroyShared(_));
        self.advance(command.time);
        for (index, gpu) in self.all.iter_mut().enumerate() {
            if is_for_all || index == gpus::of_context(command.context) {
                gpu.submit(client, command);
            }
        }
        self.share_progress();
    }

    pub fn advance(&mut self, to: u64) {
        for gpu in &mut self.all {
            gpu.advance(to);
        }
        self.share_progress();
    }

    /// Takes one round of outputs, and tells each GPU how far the others' lanes have got.
    fn share_once(&mut self) -> bool {
        let known = self.outputs.len();
        for (index, gpu) in self.all.iter_mut().enumerate() {
            self.outputs.extend(gpu.take_outputs().into_iter().map(|output| (index, output)));
        }
        for (source, output) in &self.outputs[known..] {
            let Output::Done { client, lane, count } = *output else { continue };
            for (_, gpu) in self.all.iter_mut().enumerate().filter(|(index, _)| index != source) {
                gpu.note_done_elsewhere(client, lane, count);
            }
        }
        self.outputs.len() > known
    }

    fn share_progress(&mut self) {
        while self.share_once() {}
    }

    pub fn take_outputs(&mut self) -> Vec<(usize, Output)> {
        self.share_progress();
        std::mem::take(&mut self.outputs)
    }

    /// A time before which no work can end, if any can run.
    pub fn next_completion(&self) -> Option<u64> {
        self.all.iter().filter_map(Gpu::next_completion).min()
    }
}
