//! Finds a process's clients and their channels, and follows them as they change.
//!
//! Nothing announces a new channel. Each look probes a sample of the handles behind the last that
//! is known. A thorough one, which reads all descriptors and handles again, comes ever less
//! often, and reaches further for as long as something is missing.

use super::cards::Module;
use super::channels::{ChannelList, Channels};
use super::files::{BorrowedFile, Error};
use super::objects::{Objects, USUAL_GAP};
use super::owner::Owner;
use crate::driver::Gpu;
use crate::workers::giving_way;
use gpuprio_core::Time;
use gpuprio_ioctl_sys::nvidia::{CHANNELS_PER_CALL, CLIENT_HANDLES, FIRST_CLIENT};
use gpuprio_linux::{Process, Thread, clock};
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

/// How many unused handles in a row end a walk at most.
const WIDEST_GAP: u32 = 16384;
/// How many older clients the first look tries, and how many calls any later one may make.
const FIRST_CLIENTS: u32 = 256;
const CLIENT_PROBES: u32 = 4096;
const SHORTEST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(8);
/// More clients, or more calls to park it, are not taken from one process.
const MOST_CLIENTS: usize = 32;
const MOST_LISTS: usize = 8;

#[derive(Clone)]
struct FoundClient {
    file: Arc<BorrowedFile>,
    objects: Objects,
    /// The GPU of each subdevice that has been asked.
    gpus: BTreeMap<u32, Option<usize>>,
}

/// All that is known of one process.
#[derive(Clone)]
pub struct Survey {
    owner: Arc<Owner>,
    clients: BTreeMap<u32, FoundClient>,
    /// The client handles that have been tried: so many before this one.
    tried: (u32, u32),
    gap: u32,
    first_look: Time,
    next_thorough_look: Time,
    /// By the index of their GPU.
    pub channels: BTreeMap<usize, Arc<Channels>>,
    /// The GPUs on which all that can run its kernels also draws.
    only_draws_on: BTreeSet<usize>,
}

/// The client handle that RM gave out `steps` before `handle`.
fn before(handle: u32, steps: u32) -> u32 {
    FIRST_CLIENT + handle.wrapping_sub(steps) % CLIENT_HANDLES
}

impl Survey {
    pub fn new(process: &Process, module: &Module) -> Result<Self, Error> {
        Ok(Self {
            owner: Arc::new(Owner::of(process)?),
            clients: BTreeMap::new(),
            tried: (module.next_client()?, 0),
            gap: USUAL_GAP,
            first_look: clock::now(),
            next_thorough_look: Time::ZERO,
            channels: BTreeMap::new(),
            only_draws_on: BTreeSet::new(),
        })
    }

    /// Our copy would keep a client alive whose file the process has closed.
    fn drop_closed_clients(&mut self, thread: Thread<'_>) -> Result<(), Error> {
        for (handle, client) in self.clients.clone() {
            let file = BorrowedFile::copy(thread, client.file.number)?;
            if !file.map_or(Ok(false), |file| file.client(handle).exists())? {
                self.clients.remove(&handle);
                self.next_thorough_look = Time::ZERO;
            }
        }
        Ok(())
    }

    fn try_clients(
        &mut self,
        files: &[Arc<BorrowedFile>],
        handles: impl Iterator<Item = u32>,
    ) -> Result<(), Error> {
        for handle in giving_way(handles) {
            for file in files {
                if self.clients.len() < MOST_CLIENTS && file.client(handle).exists()? {
                    let file = Arc::clone(file);
                    let new =
                        FoundClient { file, objects: Objects::default(), gpus: BTreeMap::new() };
                    self.clients.entry(handle).or_insert(new);
                    break;
                }
            }
        }
        Ok(())
    }

    /// Tries the clients that have been made since the last time, and then older ones.
    fn find_clients(
        &mut self,
        thread: Thread<'_>,
        module: &Module,
        is_short: bool,
    ) -> Result<(), Error> {
        let files: Vec<_> = BorrowedFile::all_of(thread)?.into_iter().map(Arc::new).collect();
        let most = CLIENT_PROBES / files.len().max(1) as u32;
        let (last, depth) = self.tried;
        let next = module.next_client()?;
        let new = next.wrapping_sub(last) % CLIENT_HANDLES;
        // If too many are new, the rest of them are reached as older ones.
        let (new, depth) = if new > most { (most, most) } else { (new, depth + new) };
        // Only a driver that has made a million clients has any before its first handle.
        let since_load = (next - FIRST_CLIENT).saturating_sub(depth);
        let older = match self.clients.is_empty() || is_short {
            _ if self.tried.1 == 0 => since_load.min(FIRST_CLIENTS),
            true if since_load > 0 => since_load.min(most),
            true if self.clients.is_empty() => {
                CLIENT_HANDLES.saturating_sub(depth).min(FIRST_CLIENTS)
            }
            _ => 0,
        };
        let steps = (1..=new).chain(depth + 1..=depth + older);
        self.try_clients(&files, steps.map(|steps| before(next, steps)))?;
        self.tried = (next, (depth + older).clamp(1, CLIENT_HANDLES));
        Ok(())
    }

    fn look_thoroughly(
        &mut self,
        thread: Thread<'_>,
        module: &Module,
        is_short: bool,
    ) -> Result<(), Error> {
        self.find_clients(thread, module, is_short)?;
        for (handle, client) in &mut self.clients {
            client.objects =
                Objects::survey(client.file.client(*handle), self.gap, &client.objects)?;
            client.gpus.clear();
        }
        let now = clock::now();
        self.next_thorough_look =
            now + (now - self.first_look).clamp(SHORTEST_PAUSE, LONGEST_PAUSE);
        Ok(())
    }

    /// Returns whether that has been enough.
    fn look_quickly(&mut self) -> Result<bool, Error> {
        for (handle, client) in &mut self.clients {
            let caller = client.file.client(*handle);
            if client.objects.has_lost_tsg(caller)? {
                return Ok(false);
            }
            client.objects.extend(caller)?;
        }
        Ok(true)
    }

    fn lists(&mut self, gpus: &[Gpu]) -> BTreeMap<usize, Vec<ChannelList>> {
        let mut lists = BTreeMap::<_, Vec<_>>::new();
        for (handle, client) in &mut self.clients {
            for found in client.objects.compute_channels() {
                let gpu = client.gpus.entry(found.subdevice).or_insert_with(|| {
                    let uuid = client.file.client(*handle).uuid(found.subdevice).ok()?;
                    gpus.iter().position(|gpu| gpu.uuid == uuid)
                });
                let Some(gpu) = gpu else { continue };
                let list = |part| {
                    ChannelList::new(Arc::clone(&client.file), *handle, found.subdevice, part)
                };
                lists
                    .entry(*gpu)
                    .or_default()
                    .extend(found.channels.chunks(CHANNELS_PER_CALL).map(list));
            }
        }
        lists.retain(|gpu, lists| gpus[*gpu].problem.is_none() && lists.len() <= MOST_LISTS);
        lists
    }

    /// Channels that have not changed stay the same value, so that the engine leaves them alone.
    fn update_channels(&mut self, gpus: &[Gpu]) {
        let mut old = std::mem::take(&mut self.channels);
        self.only_draws_on.clear();
        for (gpu, lists) in self.lists(gpus) {
            if lists.is_empty() {
                self.only_draws_on.insert(gpu);
                continue;
            }
            let is_same = |known: &Arc<Channels>| {
                known.lists.len() == lists.len()
                    && known.lists.iter().zip(&lists).all(|(a, b)| a.is_like(b))
            };
            let known = old.remove(&gpu).filter(is_same);
            self.channels.insert(
                gpu,
                known.unwrap_or_else(|| Arc::new(Channels::new(Arc::clone(&self.owner), lists))),
            );
        }
    }

    /// Whether nothing that was found explains why the driver lists it on one of these GPUs.
    pub fn falls_short(&self, listed: &[usize]) -> bool {
        listed
            .iter()
            .any(|gpu| !self.channels.contains_key(gpu) && !self.only_draws_on.contains(gpu))
    }

    pub fn look(
        &mut self,
        process: &Process,
        module: &Module,
        gpus: &[Gpu],
        listed: &[usize],
    ) -> Result<(), Error> {
        self.owner.look()?;
        if self.owner.is_gone() {
            *self = Self::new(process, module)?;
        }
        let thread = process.living_thread()?;
        self.drop_closed_clients(thread)?;
        let is_first = self.tried.1 == 0;
        if clock::now() < self.next_thorough_look && self.look_quickly()? {
            self.update_channels(gpus);
            if !self.falls_short(listed) {
                return Ok(());
            }
        }
        let is_short = !is_first && self.falls_short(listed);
        if is_short {
            self.gap = (4 * self.gap).min(WIDEST_GAP);
        }
        // A program that draws may have an older client for CUDA.
        let may_lack_client = is_short || !self.only_draws_on.is_empty();
        self.look_thoroughly(thread, module, may_lack_client)?;
        self.update_channels(gpus);
        Ok(())
    }
}
