//! Disabling channels. A stream may use any channel of its TSG, so the work stops only
//! when all of them are disabled, and goes on only when none is.

use super::objects::{Client, Clients};
use super::{Call, Module, Status};
use crate::device::sleep_until;
use crate::gpu::TsgSerial;
use crate::{Quirk, sys};
use gpuprio_emulator_wire::now;
use gpuprio_ioctl_sys::nvidia::{ControlArgs, DisableChannels, Schedule, class, status};
use std::collections::BTreeSet;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

/// The work of the TSGs on `gpu` whose channels are all disabled, or are all enabled.
fn work_that_is(client: &Client, gpu: usize, is_disabled: bool) -> Vec<TsgSerial> {
    let is_so = |tsg: u32| {
        let mut channels = client.children(tsg).filter(|(_, it)| class::is_channel(it.class));
        channels.all(|(_, channel)| (channel.disables > 0) == is_disabled)
    };
    let on_gpu = client.objects.iter().filter(|(_, object)| object.card == Some(gpu));
    on_gpu.filter_map(|(handle, tsg)| if is_so(*handle) { tsg.work } else { None }).collect()
}

impl Module {
    /// The usual time of a call, unless it is the turn of a slow one.
    fn time_of_call(&self, usual: Duration) -> Duration {
        let number = self.switches.fetch_add(1, Relaxed).wrapping_add(1);
        let slow_calls = &self.settings.slow_calls;
        let turn = (number / self.settings.slow_every) as usize % slow_calls.len().max(1);
        match slow_calls.get(turn) {
            Some(slow) if number % self.settings.slow_every == 0 => *slow,
            _ => usual,
        }
    }

    fn switch_one(
        &self,
        clients: &mut Clients,
        (client, channel): (u32, u32),
        gpu: usize,
        disables: bool,
    ) -> Status {
        let client = clients.all.get_mut(&client).ok_or(status::BAD_CLIENT)?;
        let channel = client.objects.get_mut(&channel);
        let channel = channel.filter(|it| class::is_channel(it.class) && it.card == Some(gpu));
        let count = &mut channel.ok_or(status::BAD_CHANNEL)?.disables;
        *count = match (self.settings.has(Quirk::CountsDisables), disables) {
            (true, true) => *count + 1,
            (true, false) => count.saturating_sub(1),
            (false, _) => disables.into(),
        };
        Ok(())
    }

    /// It stops at the first entry that fails, and leaves the earlier ones as they are then.
    fn switch_list(&self, caller: u32, gpu: usize, list: &DisableChannels) -> Status {
        let count = list.count as usize;
        let fault = self.faults.check().err().map(|_| count / 2);
        let mut clients = self.clients();
        for (index, entry) in list.clients.into_iter().zip(list.channels).take(count).enumerate() {
            if fault == Some(index) {
                let client = clients.all.get_mut(&entry.0);
                if let Some(channel) = client.and_then(|it| it.objects.get_mut(&entry.1)) {
                    channel.fails_question = self.settings.has(Quirk::FailsQuestions);
                }
                return Err(status::TIMEOUT);
            }
            if entry.0 != caller && !self.settings.has(Quirk::ForeignChannels) {
                return Err(status::FORBIDDEN);
            }
            self.switch_one(&mut clients, entry, gpu, list.disable != 0)?;
        }
        Ok(())
    }

    /// The work of these clients that is disabled or enabled. It also goes on record.
    fn survey(&self, handles: &BTreeSet<u32>, gpu: usize, is_disabled: bool) -> Vec<TsgSerial> {
        let mut work = Vec::new();
        for handle in handles {
            let found = self.clients().all.get(handle).map(|client| {
                (client.pid, client.disabled_channels(), work_that_is(client, gpu, is_disabled))
            });
            let Some((pid, count, of_client)) = found else { continue };
            self.machine.with_gpu_at(gpu, |gpu| gpu.note_disabled(pid, count));
            work.extend(of_client);
        }
        work
    }

    /// Returns when the work is off the GPU.
    fn take_off(&self, gpu: usize, work: &[TsgSerial]) {
        let cost = self.settings.disable;
        let end = now() + cost.as_nanos() as u64;
        self.machine.with_gpu_at(gpu, |gpu| gpu.take_off(work, cost));
        sleep_until(end);
        sleep_until(self.machine.with_gpu_at(gpu, |gpu| gpu.pending_switch()).unwrap_or(0));
    }

    pub(super) fn switch_channels(
        &self,
        caller: u32,
        gpu: usize,
        list: &DisableChannels,
    ) -> Status {
        let settings = &self.settings;
        if list.event != 0 {
            return Err(status::FORBIDDEN);
        }
        if list.count as usize > list.channels.len() {
            return Err(status::BAD_ARGUMENT);
        }
        if settings.has(Quirk::RefusesDisable) {
            return Err(status::UNSUPPORTED);
        }
        let disables = list.disable != 0;
        let has_effect = !settings.has(Quirk::IgnoresDisable) && !settings.has(Quirk::NeedsRestart);
        let stops_work = disables && has_effect && list.only_scheduling == 0;
        let time = self.time_of_call(if disables { settings.disable } else { settings.enable });
        std::thread::sleep(time.saturating_sub(if stops_work {
            settings.disable
        } else {
            Duration::ZERO
        }));

        let result = self.switch_list(caller, gpu, list);
        let clients = list.clients.into_iter().take(list.count as usize).collect();
        let work = self.survey(&clients, gpu, disables);
        if stops_work {
            self.take_off(gpu, &work);
        } else if !disables {
            self.machine.with_gpu_at(gpu, |gpu| gpu.put_on(&work));
            let owner = self.clients().all.get(&caller).map(|client| client.pid);
            if let Some(pid) = owner {
                self.machine.with_gpu_at(gpu, |gpu| gpu.fault_unmapped(pid, &work));
            }
        }
        result
    }

    /// It undoes every disable of the TSG's channels. To turn it off stops no work.
    pub(super) fn schedule(
        &self,
        call: &Call,
        args: &ControlArgs,
        gpu: usize,
        wanted: &Schedule,
    ) -> Status {
        if wanted.enable == 0 || wanted.skip_enable != 0 {
            return Ok(());
        }
        let undone = self.with_client(call, args.client, |client| {
            let channels = client.objects.values_mut().filter(|it| it.parent == args.object);
            Ok(channels.map(|channel| std::mem::take(&mut channel.disables)).sum::<u32>())
        })?;
        if undone > 0 {
            let work = self.survey(&[args.client].into(), gpu, false);
            self.machine.with_gpu_at(gpu, |gpu| gpu.put_on(&work));
        }
        Ok(())
    }

    /// Nobody has measured what it costs, so it counts as a disable.
    pub(super) fn restart_runlist(&self, call: &Call, gpu: usize) -> Status {
        // Only root's emulation can expect its daemon to have a capability.
        if nix::unistd::geteuid().is_root() && !sys::has_cap_sys_nice(call.caller.0) {
            return Err(status::FORBIDDEN);
        }
        let mut work: Vec<_> = self
            .clients()
            .all
            .values()
            .flat_map(|client| work_that_is(client, gpu, true))
            .collect();
        work.retain(|_| !self.settings.has(Quirk::IgnoresDisable));
        self.take_off(gpu, &work);
        Ok(())
    }
}
