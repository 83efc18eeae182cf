//! The ways in which a thread can launch its work, and wait for it.

use super::cuda::{Context, Event, Graph, Memory, Stream};
use crate::Result;
use fastrand::Rng;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::time::Duration;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
enum StreamKind {
    Default,
    PerThread,
    Created,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
enum LaunchBy {
    Kernel,
    KernelWithConfig,
    Graph,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
enum WaitBy {
    Stream,
    Event,
    Query,
    Context,
    Copy,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Style {
    stream: StreamKind,
    launch: LaunchBy,
    wait: WaitBy,
    spins: bool,
    /// Where a segment has no `gap`, it waits after each launch.
    pub waits_often: bool,
}

fn one_of<T: Copy>(choices: &[T], random: &mut Rng) -> T {
    choices[random.usize(..choices.len())]
}

impl Style {
    /// A thread that is not alone in its process needs a stream of its own. One that is to spin
    /// in a context that sleeps `must_poll`.
    pub fn plain(is_alone: bool, must_poll: bool) -> Self {
        Self {
            stream: if is_alone { StreamKind::Default } else { StreamKind::Created },
            launch: LaunchBy::Kernel,
            wait: if must_poll { WaitBy::Query } else { WaitBy::Stream },
            spins: must_poll,
            waits_often: false,
        }
    }

    pub fn copying(is_alone: bool, must_poll: bool) -> Self {
        let plain = Self::plain(is_alone, must_poll);
        Self { wait: if is_alone { WaitBy::Copy } else { plain.wait }, ..plain }
    }

    pub fn draw(spins: bool, is_alone: bool, must_poll: bool, random: &mut Rng) -> Self {
        let mut waits = Vec::from_iter(spins.then_some(WaitBy::Query));
        if !must_poll {
            waits.extend([WaitBy::Stream, WaitBy::Event]);
        }
        if is_alone {
            waits.extend([WaitBy::Context, WaitBy::Copy, WaitBy::Copy]);
        }
        let wait = one_of(&waits, random);
        let streams = [StreamKind::Default, StreamKind::PerThread, StreamKind::Created];
        let stream = one_of(if is_alone { &streams } else { &streams[1..] }, random);
        Self {
            stream: if wait == WaitBy::Copy { StreamKind::Default } else { stream },
            launch: one_of(
                &[LaunchBy::Kernel, LaunchBy::KernelWithConfig, LaunchBy::Graph],
                random,
            ),
            wait,
            spins,
            waits_often: wait != WaitBy::Copy && random.bool(),
        }
    }

    /// How many of a segment's `launches` are kernels. A copy counts as one launch.
    pub fn kernels(self, launches: u32) -> u32 {
        if self.wait == WaitBy::Copy { (launches - 1).max(1) } else { launches }
    }
}

/// What one thread needs for its style.
pub struct Launcher<'a> {
    context: &'a Context,
    style: Style,
    stream: Stream,
    event: Event,
    memory: Memory,
    /// By the length of their kernel.
    graphs: BTreeMap<Duration, Graph>,
}

impl<'a> Launcher<'a> {
    /// The calling thread is to launch kernels of these `lengths`.
    pub fn new(context: &'a Context, style: Style, lengths: &[Duration]) -> Result<Self> {
        context.make_current()?;
        let stream = match style.stream {
            StreamKind::Default => Stream::DEFAULT,
            StreamKind::PerThread => Stream::PER_THREAD,
            StreamKind::Created => context.create_independent_stream()?,
        };
        let mut graphs = BTreeMap::new();
        if style.launch == LaunchBy::Graph {
            for &length in lengths {
                graphs.insert(length, context.capture_spin(length)?);
            }
        }
        // A real driver loads the kernel at its first launch.
        context.launch_spin(1, Duration::ZERO, stream)?;
        context.wait(stream)?;
        let event = context.create_event(!style.spins)?;
        Ok(Self { context, style, stream, event, memory: context.allocate(64)?, graphs })
    }

    pub fn launch(&self, length: Duration) -> Result<()> {
        match (self.graphs.get(&length), self.style.launch) {
            (Some(graph), _) => self.context.launch_graph(graph, self.stream),
            (None, LaunchBy::KernelWithConfig) => {
                self.context.launch_spin_with_config(length, self.stream)
            }
            (None, _) => self.context.launch_spin(1, length, self.stream),
        }
    }

    /// A segment of one launch has no room for a copy.
    pub fn wait(&self, launches: u32) -> Result<()> {
        match self.style.wait {
            WaitBy::Copy if launches > 1 => self.context.wait_by_copy(&self.memory),
            WaitBy::Stream | WaitBy::Copy => self.context.wait(self.stream),
            WaitBy::Event => self.context.wait_by_event(&self.event, self.stream),
            WaitBy::Context => self.context.wait_for_all(),
            WaitBy::Query => {
                while !self.context.is_done(self.stream)? {}
                Ok(())
            }
        }
    }
}
