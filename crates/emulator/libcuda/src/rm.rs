//! What CUDA makes in the open kernel module, as far as others have published that.

use crate::error::{DEVICE_UNAVAILABLE, NO_DEVICE, Result, Status, require};
use crate::link::model;
use crate::sys;
use gpuprio_emulator_wire::DEVICE_DIR;
use gpuprio_emulator_wire::gpus::{
    self, BIND_WORK, CHANNEL_CLASS, COMPUTE_CLASS, COPY_CLASS, MEMORY_CLASS,
};
use gpuprio_ioctl_sys::nvidia::{
    self, AllocArgs, Control, ControlArgs, DeviceParameters, FreeArgs, Schedule, class, status,
};
use std::collections::BTreeMap;
use std::fs::File;
use std::os::fd::AsRawFd;
use std::time::Duration;

const FIRST_HANDLE: u32 = 0x5c00_0000;
/// With far handles, the first of them, and how many are left out before each context.
const FIRST_FAR_HANDLE: u32 = 0xbeef_0000;
const FAR_GAP: u32 = 1000;
/// CUDA uses no handle twice, and a context takes about 120. Most are of objects that are not
/// emulated, and so are left out: this many before a context, and this many after a channel.
const HOLE_BEFORE_CONTEXT: u32 = 60;
const HOLE_AFTER_CHANNEL: u32 = 4;
const COMPUTE_CHANNELS: usize = 8;
const COPY_TSGS: usize = 2;
/// From the last channel of a context until it is scheduled, as published for an H100.
const TIME_TO_SCHEDULE: Duration = Duration::from_millis(15);
/// With this set, CUDA works through an MPS server.
const MPS_VARIABLE: &str = "CUDA_MPS_PIPE_DIRECTORY";

/// The process's client.
pub struct Rm {
    control: File,
    nodes: Vec<File>,
    client: u32,
    last_handle: u32,
    /// The handle of the device of each visible GPU.
    devices: BTreeMap<usize, u32>,
    /// The TSGs of each context, by its number.
    tsgs: BTreeMap<u32, Vec<u32>>,
}

fn open_node(name: &str) -> Option<File> {
    let path = sys::emulator_root()?.join(DEVICE_DIR).join(name);
    File::options().read(true).write(true).open(path).ok()
}

impl Rm {
    /// `None` under any other driver. As CUDA does, it attaches to every visible GPU.
    pub fn open(visible: &[usize]) -> Result<Option<Self>> {
        let Some(control) = open_node(nvidia::CONTROL_NODE) else { return Ok(None) };
        let mut args = AllocArgs { class: class::CLIENT, ..AllocArgs::default() };
        require(sys::ioctl(&control, nvidia::ALLOC, &mut args), NO_DEVICE)?;
        let mut rm = Self {
            control,
            nodes: Vec::new(),
            client: args.handle,
            last_handle: if model().has_far_handles { FIRST_FAR_HANDLE } else { FIRST_HANDLE },
            devices: BTreeMap::new(),
            tsgs: BTreeMap::new(),
        };
        for gpu in visible {
            rm.attach(*gpu)?;
        }
        if std::env::var_os(MPS_VARIABLE).is_some() {
            rm.allocate(rm.client, class::MPS, 0)?;
        }
        Ok(Some(rm))
    }

    fn allocate(&mut self, parent: u32, class: u32, parameters: u64) -> Result<u32> {
        self.last_handle += 1;
        let handle = self.last_handle;
        let mut args = AllocArgs {
            client: self.client,
            parent,
            handle,
            class,
            parameters,
            size: 0,
            status: 0,
        };
        let is_answered = sys::ioctl(&self.control, nvidia::ALLOC, &mut args);
        require(is_answered && args.status == status::OK, DEVICE_UNAVAILABLE)?;
        Ok(handle)
    }

    fn attach(&mut self, gpu: usize) -> Status {
        let node = open_node(&format!("{}{gpu}", nvidia::GPU_NODE)).ok_or(NO_DEVICE)?;
        require(sys::ioctl(&node, nvidia::REGISTER_FD, &mut self.control.as_raw_fd()), NO_DEVICE)?;
        self.nodes.push(node);
        let parameters =
            DeviceParameters { instance: gpus::instance(gpu), ..DeviceParameters::default() };
        let device = self.allocate(self.client, class::DEVICE, &raw const parameters as u64)?;
        self.allocate(device, class::SUBDEVICE, 0)?;
        self.devices.insert(gpu, device);
        Ok(())
    }

    fn add_channels(&mut self, tsg: u32, channels: usize, engine: u32) -> Status {
        for _ in 0..channels {
            let channel = self.allocate(tsg, CHANNEL_CLASS, 0)?;
            self.allocate(channel, engine, 0)?;
            self.last_handle += HOLE_AFTER_CHANNEL;
        }
        Ok(())
    }

    fn schedule(&self, tsg: u32) -> Status {
        let mut wanted = Schedule { enable: 1, ..Schedule::default() };
        let mut args = ControlArgs {
            client: self.client,
            object: tsg,
            command: Schedule::COMMAND,
            parameters: &raw mut wanted as u64,
            size: size_of::<Schedule>() as u32,
            ..ControlArgs::default()
        };
        let is_answered = sys::ioctl(&self.control, nvidia::CONTROL, &mut args);
        require(is_answered && args.status == status::OK, DEVICE_UNAVAILABLE)
    }

    /// `work` is the id under which the GPU runs the work of the context with this number.
    pub fn add_context(&mut self, number: u32, work: u32) -> Status {
        let device = self.devices[&gpus::of_context(number)];
        self.last_handle += if model().has_far_handles { FAR_GAP } else { HOLE_BEFORE_CONTEXT };
        let compute = self.allocate(device, class::TSG, 0)?;
        let mut binding = ControlArgs {
            client: self.client,
            object: compute,
            command: BIND_WORK,
            flags: work,
            ..ControlArgs::default()
        };
        require(sys::ioctl(&self.control, nvidia::CONTROL, &mut binding), DEVICE_UNAVAILABLE)?;
        self.add_channels(compute, COMPUTE_CHANNELS, COMPUTE_CLASS)?;
        let mut tsgs = vec![compute];
        for _ in 0..COPY_TSGS {
            let copy = self.allocate(device, class::TSG, 0)?;
            self.add_channels(copy, 1, COPY_CLASS)?;
            tsgs.push(copy);
        }
        self.tsgs.insert(number, tsgs);
        std::thread::sleep(TIME_TO_SCHEDULE);
        self.schedule(compute)
    }

    /// Returns the handle of some memory for the context with this number.
    pub fn add_memory(&mut self, number: u32) -> Result<u32> {
        self.allocate(self.devices[&gpus::of_context(number)], MEMORY_CLASS, 0)
    }

    pub fn free(&self, handle: u32) {
        let mut args = FreeArgs { client: self.client, handle, ..FreeArgs::default() };
        sys::ioctl(&self.control, nvidia::FREE, &mut args);
    }

    pub fn remove_context(&mut self, number: u32) {
        for handle in self.tsgs.remove(&number).unwrap_or_default() {
            self.free(handle);
        }
    }
}
