//! The controls, but for those that disable channels.

use super::escapes::{gpu_id, instance};
use super::namespace::InnerPid;
use super::objects::{Client, Object};
use super::{Call, Module, Status};
use crate::Quirk;
use gpuprio_core::Preemption;
use gpuprio_emulator_wire::gpus::{self, BIND_WORK, CHANNEL_CLASS, COMPUTE_CLASS, COPY_CLASS};
use gpuprio_ioctl_sys::nvidia::{
    ChildHandle, ClassList, Control, ControlArgs, DisableChannels, GidInfo, GpuIdInfo, HandleInfo,
    Pids, RestartRunlist, Schedule, SwitchModes, class, internal_class, status,
};
use std::collections::BTreeSet;

/// To a client. Its parameters begin with this many bytes for the driver's version.
const BUILD_VERSION: (u32, usize) = (0x13e, 256);
const CLASSES: [u32; 5] = [class::SUBDEVICE, class::TSG, CHANNEL_CLASS, COPY_CLASS, COMPUTE_CLASS];
const VOLTA_CLASSES: [u32; 5] = [class::SUBDEVICE, class::TSG, 0xc36f, 0xc3b5, 0xc3c0];

/// Copies the parameters in, and out again if `action` succeeds.
fn editing<T: Control>(
    call: &Call,
    args: &ControlArgs,
    action: impl FnOnce(&mut T) -> Status,
) -> Status {
    if args.size as usize != size_of::<T>() {
        return Err(status::BAD_ARGUMENT);
    }
    let mut parameters = call.read(args.parameters)?;
    action(&mut parameters)?;
    call.write(args.parameters, bytemuck::bytes_of(&parameters))
}

fn describe(client: &mut Client, info: &mut HandleInfo) -> Status {
    let object = client.objects.get_mut(&info.object).ok_or(status::NOT_FOUND)?;
    if std::mem::take(&mut object.fails_question) {
        return Err(status::NO_MEMORY);
    }
    info.result = match info.index {
        HandleInfo::PARENT => object.parent.into(),
        HandleInfo::CLASS => object.class.into(),
        _ => return Err(status::BAD_ARGUMENT),
    };
    Ok(())
}

fn find_child(client: &Client, wanted: &mut ChildHandle) -> Status {
    client.object(wanted.parent)?;
    let fits = |object: &Object| match wanted.internal_class {
        internal_class::DEVICE => object.class == class::DEVICE,
        internal_class::SUBDEVICE => object.class == class::SUBDEVICE,
        internal_class::TSG => object.class == class::TSG,
        internal_class::CHANNEL => class::is_channel(object.class),
        internal_class::GRAPHICS_OBJECT => {
            class::is_compute(object.class) || class::is_graphics(object.class)
        }
        _ => false,
    };
    let first = client.children(wanted.parent).find(|(_, object)| fits(object));
    wanted.child = first.ok_or(status::NOT_FOUND)?.0;
    Ok(())
}

fn list_classes(call: &Call, classes: &[u32], list: &mut ClassList) -> Status {
    let room = std::mem::replace(&mut list.count, classes.len() as u32);
    match list.buffer {
        0 => Ok(()),
        _ if room < list.count => Err(status::BAD_ARGUMENT),
        buffer => call.write(buffer, bytemuck::cast_slice(classes)),
    }
}

impl Module {
    pub(super) fn control(&self, call: &Call, args: &ControlArgs) -> Status {
        let object = self.with_client(call, args.client, |client| client.object(args.object))?;
        match object.card {
            None if object.class == class::CLIENT => self.control_client(call, args),
            Some(gpu) if gpu < self.settings.gpus => {
                self.control_gpu(call, args, object.class, gpu)
            }
            _ => Err(status::UNSUPPORTED),
        }
    }

    fn control_client(&self, call: &Call, args: &ControlArgs) -> Status {
        let (build_version, version_size) = BUILD_VERSION;
        match args.command {
            HandleInfo::COMMAND | ChildHandle::COMMAND if self.settings.has(Quirk::Sandbox) => {
                Err(status::UNSUPPORTED)
            }
            HandleInfo::COMMAND => editing(call, args, |info| {
                self.with_client(call, args.client, |client| describe(client, info))
            }),
            ChildHandle::COMMAND => editing(call, args, |wanted| {
                self.with_client(call, args.client, |client| find_child(client, wanted))
            }),
            GpuIdInfo::COMMAND => editing(call, args, |info: &mut GpuIdInfo| {
                let card = (0..self.cards()).find(|card| gpu_id(*card) == info.gpu_id);
                info.device_instance = instance(card.ok_or(status::BAD_ARGUMENT)?);
                Ok(())
            }),
            command if command == build_version => {
                call.write(args.parameters, &self.version_in(version_size))
            }
            _ => Err(status::UNSUPPORTED),
        }
    }

    fn control_gpu(&self, call: &Call, args: &ControlArgs, class: u32, gpu: usize) -> Status {
        match (class, args.command) {
            (class::DEVICE, ClassList::COMMAND) => {
                let is_old =
                    self.settings.has(Quirk::BeforeTuring) && gpu + 1 == self.settings.gpus;
                let classes = if is_old { VOLTA_CLASSES } else { CLASSES };
                editing(call, args, |list| list_classes(call, &classes, list))
            }
            (class::SUBDEVICE, GidInfo::COMMAND) => editing(call, args, |info: &mut GidInfo| {
                info.uuid = gpus::uuid(gpu);
                info.length = info.uuid.len() as u32;
                if info.flags == GidInfo::BINARY { Ok(()) } else { Err(status::UNSUPPORTED) }
            }),
            (class::SUBDEVICE, Pids::COMMAND) => {
                editing(call, args, |it| self.list_pids(call, gpu, it))
            }
            (class::SUBDEVICE, SwitchModes::COMMAND) => {
                editing(call, args, |it: &mut SwitchModes| {
                    it.compute_mode = match self.machine.with_gpu_at(gpu, |gpu| gpu.preemption) {
                        Preemption::Wfi => SwitchModes::COMPUTE_WFI,
                        Preemption::Cta => SwitchModes::COMPUTE_CTA,
                        Preemption::Cilp => SwitchModes::COMPUTE_CILP,
                    };
                    Ok(())
                })
            }
            (class::SUBDEVICE, DisableChannels::COMMAND) => {
                editing(call, args, |list| self.switch_channels(args.client, gpu, list))
            }
            (channel, RestartRunlist::COMMAND) if class::is_channel(channel) => {
                editing(call, args, |_: &mut RestartRunlist| self.restart_runlist(call, gpu))
            }
            (class::TSG, Schedule::COMMAND) => {
                editing(call, args, |wanted| self.schedule(call, args, gpu, wanted))
            }
            (class::TSG, BIND_WORK) => {
                let work = self.machine.with_gpu_at(gpu, |gpu| gpu.serial_of(args.flags));
                self.with_client(call, args.client, |client| {
                    client.objects.entry(args.object).and_modify(|tsg| tsg.work = work);
                    Ok(())
                })
            }
            _ => Err(status::UNSUPPORTED),
        }
    }

    /// A client that has outlived its process is still listed under that pid.
    fn list_pids(&self, call: &Call, gpu: usize, list: &mut Pids) -> Status {
        if self.settings.has(Quirk::Mig) && gpu + 1 == self.settings.gpus {
            return Err(status::FORBIDDEN);
        }
        let is_user = |client: &&Client| {
            let objects = || client.objects.values();
            let is_wanted =
                |it: &Object| it.class == list.class && it.card.is_none_or(|it| it == gpu);
            objects().any(|object| object.card == Some(gpu)) && objects().any(is_wanted)
        };
        let caller = InnerPid::of(call.caller.0);
        let pid_of = |client: &Client| match &caller {
            Some(caller) => caller.pid_of(client.inner_pid.as_ref()?),
            None => Some(client.pid),
        };
        let pids: BTreeSet<_> =
            self.clients().all.values().filter(is_user).filter_map(pid_of).collect();
        list.count = pids.len().min(list.pids.len()) as u32;
        for (place, pid) in list.pids.iter_mut().zip(pids) {
            *place = pid as u32;
        }
        Ok(())
    }
}
