//! The module's GPUs, and the daemon's own client.

use super::rm::{self, Client};
use crate::driver::Gpu;
use bytemuck::Zeroable;
use gpuprio_core::{MAX_GPUS, Pid, nvidia_device_dir};
use gpuprio_ioctl_sys::nvidia::{
    self, DeviceParameters, GpuIdInfo, Pids, SubdeviceParameters, class,
};
use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::path::PathBuf;

pub const CHANGED: &str = "a GPU has come or gone";

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot use {0:?}: {1}")]
    Node(PathBuf, io::Error),
    #[error("the driver is {0}, and {oldest} is the oldest that works", oldest = nvidia::OLDEST_DRIVER)]
    OldDriver(String),
    #[error(transparent)]
    Call(#[from] rm::Error),
}

/// Whether the daemon lacks descriptors or memory, which will pass.
pub fn is_shortage(error: &io::Error) -> bool {
    matches!(error.raw_os_error(), Some(libc::EMFILE | libc::ENFILE | libc::ENOMEM))
}

impl Error {
    fn is_shortage(&self) -> bool {
        matches!(self, Self::Node(_, cause) if is_shortage(cause))
    }
}

/// What is known of a GPU without waking it. It may be a display chip too.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Card {
    id: u32,
    minor: u32,
    pci: nvidia::PciAddress,
}

pub fn control_path() -> PathBuf {
    nvidia_device_dir().join(nvidia::CONTROL_NODE)
}

fn open_node(path: PathBuf) -> Result<File, Error> {
    File::options().read(true).write(true).open(&path).map_err(|cause| Error::Node(path, cause))
}

/// The control node of a module that is new enough.
pub struct Module {
    control: File,
    pub version: String,
}

/// A GPU that the daemon's own client has open.
pub struct OpenGpu {
    pub gpu: Gpu,
    _node: File,
    client: u32,
    subdevice: u32,
    /// Those of the objects that run kernels on it.
    pub compute_classes: Vec<u32>,
}

impl Module {
    pub fn open() -> Result<Self, Error> {
        let control = open_node(control_path())?;
        let version = rm::version(control.as_fd())?;
        let major = version.split('.').next().and_then(|major| major.parse().ok());
        if major < Some(nvidia::OLDEST_DRIVER) {
            return Err(Error::OldDriver(version));
        }
        Ok(Self { control, version })
    }

    pub fn cards(&self) -> Result<Vec<Card>, Error> {
        let card = |it: nvidia::Card| Card { id: it.gpu_id, minor: it.minor, pci: it.pci };
        Ok(rm::cards(self.control.as_fd())?.into_iter().map(card).collect())
    }

    pub fn new_client(&self) -> rm::Result<Client<'_>> {
        Client::create(self.control.as_fd())
    }

    fn open_gpu(&self, card: &Card) -> Result<OpenGpu, Error> {
        let node =
            open_node(nvidia_device_dir().join(format!("{}{}", nvidia::GPU_NODE, card.minor)))?;
        rm::register(node.as_fd(), self.control.as_fd())?;
        let client = self.new_client()?;
        let question = GpuIdInfo { gpu_id: card.id, ..GpuIdInfo::default() };
        let info = client.control(client.handle, question)?;
        let of_device = DeviceParameters {
            instance: info.device_instance,
            sharing_client: client.handle,
            ..DeviceParameters::default()
        };
        let device = client.allocate(client.handle, class::DEVICE, of_device)?;
        let of_subdevice = SubdeviceParameters { instance: info.subdevice_instance };
        let subdevice = client.allocate(device, class::SUBDEVICE, of_subdevice)?;
        let mut compute_classes = client.classes(device)?;
        compute_classes.retain(|class| class::is_compute(*class));
        let nvidia::PciAddress { domain, bus, slot, function, .. } = card.pci;
        let pci = format!("{domain:04x}:{bus:02x}:{slot:02x}.{function:x}");
        let gpu = Gpu { uuid: client.uuid(subdevice)?, pci, problem: None };
        Ok(OpenGpu { gpu, _node: node, client: client.handle, subdevice, compute_classes })
    }

    /// A card that refuses, as a display chip does, is left out. It fails only if all are.
    pub fn open_gpus(&self, cards: &[Card]) -> Result<Vec<OpenGpu>, Error> {
        let mut gpus = Vec::new();
        let mut refusal = None;
        for card in cards {
            match self.open_gpu(card) {
                Ok(gpu) => gpus.push(gpu),
                Err(error) if error.is_shortage() => return Err(error),
                Err(error) => refusal = Some(error),
            }
        }
        gpus.truncate(MAX_GPUS);
        match refusal {
            Some(refusal) if gpus.is_empty() => Err(refusal),
            _ => Ok(gpus),
        }
    }

    /// The processes that have an object of `class` on the GPU.
    pub fn users(&self, gpu: &OpenGpu, class: u32) -> rm::Result<Vec<Pid>> {
        let client = Client { file: self.control.as_fd(), handle: gpu.client };
        let list = client.control(gpu.subdevice, Pids { class, ..Zeroable::zeroed() })?;
        Ok(list.pids.iter().take(list.count as usize).map(|pid| Pid(*pid as i32)).collect())
    }

    /// A handle that is newer than that of every client so far.
    pub fn next_client(&self) -> rm::Result<u32> {
        let client = self.new_client()?;
        client.free().map(|()| client.handle)
    }
}

/// There are none without the module. `None` if that cannot be told now.
pub fn present() -> Option<Vec<Card>> {
    match Module::open().and_then(|module| module.cards()) {
        Err(error) if error.is_shortage() => None,
        other => Some(other.unwrap_or_default()),
    }
}

/// It keeps none of them open.
pub fn identify(cards: &[Card]) -> Vec<Gpu> {
    let gpus = Module::open().and_then(|module| module.open_gpus(cards));
    gpus.unwrap_or_default().into_iter().map(|open| open.gpu).collect()
}
