//! Ties the model to the clock and to the clients' rings.

use crate::gpu::{Client, Gpu, Output};
use crate::gpus::Gpus;
use crate::record::Line;
use crate::sys;
use gpuprio_emulator_wire::{MappedChannel, now};
use std::collections::BTreeMap;
use std::io;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::mpsc::Sender;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

/// The shortest sleep, so that tiny kernels cannot make the clock thread spin.
const MIN_SLEEP: u64 = 10_000;

type OpenListener = Box<dyn Fn(u32) + Send>;
type HoldTest = Box<dyn Fn(u32) -> bool + Send>;

struct State {
    gpus: Gpus,
    channels: BTreeMap<Client, Arc<MappedChannel>>,
    record: Option<Sender<Line>>,
    on_open: Option<OpenListener>,
    is_held: HoldTest,
    /// When the clock thread will wake by itself.
    alarm: Option<u64>,
}

pub struct Machine {
    state: Mutex<State>,
    clock: Condvar,
}

impl State {
    /// Brings the model to the present. A client does not ring for a lane that
    /// it sees at work, so the rings are read again after every report.
    fn catch_up(&mut self) {
        loop {
            for gpu in &mut self.gpus.all {
                gpu.reap(&self.is_held);
            }
            let time = now();
            let mut commands = Vec::new();
            for (client, channel) in &self.channels {
                channel.drain(|command| commands.push((*client, command)));
            }
            let latest = now();
            for (_, command) in &mut commands {
                command.time = command.time.min(latest);
            }
            commands.sort_by_key(|(_, command)| command.time);
            for (client, command) in commands {
                self.gpus.submit(client, command);
            }
            self.gpus.advance(time);
            if !self.report() || !self.channels.values().any(|channel| channel.has_commands()) {
                return;
            }
        }
    }

    /// Passes on what the model has to tell. Returns whether there was anything.
    fn report(&mut self) -> bool {
        let outputs = self.gpus.take_outputs();
        let any = !outputs.is_empty();
        for (gpu, output) in outputs {
            match output {
                Output::Done { client, lane, count } => {
                    if let Some(channel) = self.channels.get(&client) {
                        channel.lanes[lane as usize].done.store(count, SeqCst);
                        channel.lanes[lane as usize].progress.raise();
                    }
                }
                Output::Stamp { client, slot, time } => {
                    if let Some(channel) = self.channels.get(&client) {
                        channel.stamps[slot as usize].store(time, SeqCst);
                    }
                }
                Output::Opened { client, tsg } => {
                    if let Some(channel) = self.channels.get(&client) {
                        channel.opened.store(tsg.map_or(0, |id| id + 1), SeqCst);
                    }
                    if let (Some(tsg), Some(listener)) = (tsg, &self.on_open) {
                        listener(tsg);
                    }
                }
                Output::Record(entry) => {
                    let line = Line { entry, gpu: (self.gpus.all.len() > 1).then_some(gpu) };
                    // A writer that has failed tells why when the emulator stops.
                    self.record = self.record.take().filter(|record| record.send(line).is_ok());
                }
            }
        }
        any
    }
}

impl Machine {
    pub fn start(gpus: Gpus, record: Option<Sender<Line>>) -> io::Result<Arc<Self>> {
        let channels = BTreeMap::new();
        let is_held = Box::new(|_| false);
        let state = State { gpus, channels, record, on_open: None, is_held, alarm: None };
        let machine = Arc::new(Self { state: Mutex::new(state), clock: Condvar::new() });
        let shared = Arc::clone(&machine);
        sys::spawn_hardware("gpu-clock", move || shared.keep_time())?;
        Ok(machine)
    }

    /// Runs `action` on the first GPU as it is now.
    pub fn with_gpu<T>(&self, action: impl FnOnce(&mut Gpu) -> T) -> T {
        self.with_gpu_at(0, action)
    }

    pub fn with_gpu_at<T>(&self, index: usize, action: impl FnOnce(&mut Gpu) -> T) -> T {
        self.with_gpus(|gpus| action(&mut gpus[index]))
    }

    fn with_gpus<T>(&self, action: impl FnOnce(&mut [Gpu]) -> T) -> T {
        let mut state = self.lock();
        state.catch_up();
        let result = action(&mut state.gpus.all);
        state.catch_up();
        if state.gpus.next_completion().is_some_and(|next| state.alarm.is_none_or(|at| next < at)) {
            self.clock.notify_one();
        }
        result
    }

    pub fn connect(&self, client: Client, channel: Arc<MappedChannel>) {
        self.lock().channels.insert(client, channel);
    }

    pub fn disconnect(&self, client: Client) {
        self.with_gpu(|_| ());
        self.lock().channels.remove(&client);
        self.with_gpus(|gpus| gpus.iter_mut().for_each(|gpu| gpu.disconnect(client)));
    }

    /// Calls `listener` for each new TSG. It must not call back.
    pub fn on_open(&self, listener: OpenListener) {
        self.lock().on_open = Some(listener);
    }

    /// Asks `test` whether a descriptor still holds a TSG. It must not call back.
    pub fn hold_tsgs_while(&self, test: HoldTest) {
        self.lock().is_held = test;
    }

    pub fn end_record(&self) {
        self.with_gpus(|gpus| gpus.iter_mut().for_each(Gpu::end_run));
        self.lock().record = None;
    }

    fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn keep_time(&self) {
        let mut state = self.lock();
        loop {
            state.catch_up();
            state.alarm = state.gpus.next_completion();
            let sleep = state.alarm.map_or(u64::MAX, |at| at.saturating_sub(now()).max(MIN_SLEEP));
            let woken = self.clock.wait_timeout(state, Duration::from_nanos(sleep));
            state = woken.unwrap_or_else(PoisonError::into_inner).0;
        }
    }
}
