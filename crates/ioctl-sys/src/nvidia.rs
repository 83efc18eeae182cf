//! The binary interface of NVIDIA's open kernel module, from 535 on.
//!
//! Its resource manager, RM, keeps a tree of objects for each *client*: devices, their
//! subdevices and TSGs, the TSGs' channels, and what runs on those. A client answers only
//! through the open file that made it. An ioctl can succeed while its `status` is an error.
#![allow(missing_docs, reason = "the fields are NVIDIA's")]

use super::{READ, WRITE};
use bytemuck::{Pod, Zeroable};

/// The node through which clients are made and used.
pub const CONTROL_NODE: &str = "nvidiactl";
/// A GPU's own node has this name, followed by its minor number.
pub const GPU_NODE: &str = "nvidia";
/// The file in which the module names itself, from the folder of its nodes.
pub const BANNER_FILE: &str = "../proc/driver/nvidia/version";
/// The major and the minor number of [`CONTROL_NODE`].
pub const CONTROL_DEVICE: (u64, u64) = (195, 255);
/// The type byte of every ioctl.
pub const MAGIC: u8 = b'F';
/// Older drivers have another [`AllocArgs`].
pub const OLDEST_DRIVER: u32 = 535;
/// The most GPUs that the driver has.
pub const MAX_CARDS: usize = 32;

const fn request<T>(number: u32) -> u32 {
    (READ | WRITE) << 30 | (size_of::<T>() as u32) << 16 | (MAGIC as u32) << 8 | number
}

pub const CHECK_VERSION: u32 = request::<VersionArgs>(0xd2);
pub const CARD_INFO: u32 = request::<[Card; MAX_CARDS]>(0xc8);
/// On a GPU's node. Its argument is the descriptor of [`CONTROL_NODE`].
pub const REGISTER_FD: u32 = request::<i32>(0xc9);
pub const ALLOC: u32 = request::<AllocArgs>(0x2b);
pub const FREE: u32 = request::<FreeArgs>(0x29);
pub const CONTROL: u32 = request::<ControlArgs>(0x2a);

/// The `command` of [`VersionArgs`] that only asks.
pub const VERSION_QUERY: u32 = b'2' as u32;

/// RM numbers clients upwards from here, and starts again after [`CLIENT_HANDLES`].
pub const FIRST_CLIENT: u32 = 0xc1d0_0000;
pub const CLIENT_HANDLES: u32 = 1 << 20;
/// RM numbers the objects whose owner picks no handle upwards from here.
pub const FIRST_OBJECT: u32 = 0xcaf0_0000;

/// The kinds of object.
pub mod class {
    pub const CLIENT: u32 = 0x41;
    pub const DEVICE: u32 = 0x80;
    pub const SUBDEVICE: u32 = 0x2080;
    pub const TSG: u32 = 0xa06c;
    pub const MPS: u32 = 0x900e;

    /// Each generation has its own class, and only the high byte differs.
    pub const fn is_channel(class: u32) -> bool {
        matches!(class.to_be_bytes(), [0, 0, 0xc4..=0xff, 0x6f])
    }

    /// The same for the object through which a channel runs kernels.
    pub const fn is_compute(class: u32) -> bool {
        matches!(class.to_be_bytes(), [0, 0, 0xc4..=0xff, 0xc0])
    }

    /// The same for the object through which a channel draws.
    pub const fn is_graphics(class: u32) -> bool {
        matches!(class.to_be_bytes(), [0, 0, 0xc4..=0xff, 0x97])
    }
}

/// RM's own numbers for some classes, which [`ChildHandle`] takes. No ABI promises them.
pub mod internal_class {
    pub const DEVICE: u32 = 0xe0_ac20;
    pub const SUBDEVICE: u32 = 0x4b_01b3;
    pub const TSG: u32 = 0x2b_5b80;
    pub const CHANNEL: u32 = 0x5d_8d70;
    /// Both what runs kernels and what draws.
    pub const GRAPHICS_OBJECT: u32 = 0x09_7648;
}

/// What a `status` can say.
pub mod status {
    pub const OK: u32 = 0;
    pub const GPU_LOST: u32 = 0x0f;
    pub const DUPLICATE_HANDLE: u32 = 0x19;
    pub const FORBIDDEN: u32 = 0x1b;
    pub const BAD_ADDRESS: u32 = 0x1e;
    pub const BAD_ARGUMENT: u32 = 0x1f;
    pub const BAD_CHANNEL: u32 = 0x21;
    pub const BAD_CLASS: u32 = 0x22;
    pub const BAD_CLIENT: u32 = 0x23;
    /// A client says this while it waits to be freed.
    pub const BAD_HANDLE: u32 = 0x33;
    pub const BAD_PARENT: u32 = 0x36;
    /// A client says this while it is being freed. From the firmware, it can mean anything.
    pub const BAD_STATE: u32 = 0x40;
    pub const NO_MEMORY: u32 = 0x51;
    pub const UNSUPPORTED: u32 = 0x56;
    pub const NOT_FOUND: u32 = 0x57;
    pub const TIMEOUT: u32 = 0x65;
}

#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct VersionArgs {
    pub command: u32,
    pub reply: u32,
    pub version: [u8; 64],
}

#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
pub struct PciAddress {
    pub domain: u32,
    pub bus: u8,
    pub slot: u8,
    pub function: u8,
    pub rest: [u8; 5],
}

#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct Card {
    pub valid: u8,
    pub padding: [u8; 3],
    pub pci: PciAddress,
    pub gpu_id: u32,
    pub resources: [u32; 9],
    pub minor: u32,
    pub name: [u8; 12],
}

#[repr(C)]
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
pub struct AllocArgs {
    pub client: u32,
    pub parent: u32,
    /// With zero, RM picks it.
    pub handle: u32,
    pub class: u32,
    pub parameters: u64,
    pub size: u32,
    pub status: u32,
}

#[repr(C)]
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
pub struct FreeArgs {
    pub client: u32,
    pub parent: u32,
    pub handle: u32,
    pub status: u32,
}

#[repr(C)]
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
pub struct ControlArgs {
    pub client: u32,
    pub object: u32,
    pub command: u32,
    pub flags: u32,
    pub parameters: u64,
    /// It must be exact.
    pub size: u32,
    pub status: u32,
}

/// The parameters of a new [`class::DEVICE`].
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
pub struct DeviceParameters {
    pub instance: u32,
    pub sharing_client: u32,
    pub rest: [u64; 6],
}

/// The parameters of a new [`class::SUBDEVICE`].
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
pub struct SubdeviceParameters {
    pub instance: u32,
}

/// The parameters of one command of [`CONTROL`].
pub trait Control: Pod {
    const COMMAND: u32;
}

/// The most channels in one [`DisableChannels`].
pub const CHANNELS_PER_CALL: usize = 64;

/// To a subdevice. It returns once the channels are off the GPU, and no close undoes it.
/// A list can fail halfway.
#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct DisableChannels {
    pub disable: u8,
    pub padding: [u8; 3],
    pub count: u32,
    /// With this, a channel that runs goes on.
    pub only_scheduling: u8,
    /// This drops the work that is queued.
    pub rewind: u8,
    pub more_padding: [u8; 6],
    /// Only the kernel may pass one.
    pub event: u64,
    pub clients: [u32; CHANNELS_PER_CALL],
    pub channels: [u32; CHANNELS_PER_CALL],
}

impl Control for DisableChannels {
    const COMMAND: u32 = 0x2080_110b;
}

/// To a channel. It needs `CAP_SYS_NICE`.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
pub struct RestartRunlist {
    pub force: u8,
    pub bypass_wait: u8,
}

impl Control for RestartRunlist {
    const COMMAND: u32 = 0xa06f_0111;
}

/// To a TSG: it goes on the runlist, and its channels are enabled. Drivers before 580 take one
/// byte less. Only the emulated CUDA sends it.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
pub struct Schedule {
    pub enable: u8,
    pub skip_submit: u8,
    pub skip_enable: u8,
}

impl Control for Schedule {
    const COMMAND: u32 = 0xa06c_0101;
}

/// To a client. It takes no lock of any GPU.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
pub struct HandleInfo {
    pub object: u32,
    pub index: u32,
    pub result: u64,
}

impl HandleInfo {
    pub const PARENT: u32 = 1;
    pub const CLASS: u32 = 2;
}

impl Control for HandleInfo {
    const COMMAND: u32 = 0xd02;
}

/// To a client: the first child of an object, of one [`internal_class`].
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
pub struct ChildHandle {
    pub parent: u32,
    pub internal_class: u32,
    pub child: u32,
}

impl Control for ChildHandle {
    const COMMAND: u32 = 0xd05;
}

/// To a client.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
pub struct GpuIdInfo {
    pub gpu_id: u32,
    pub flags: u32,
    pub device_instance: u32,
    pub subdevice_instance: u32,
    pub rest: [u32; 4],
}

impl Control for GpuIdInfo {
    const COMMAND: u32 = 0x205;
}

/// To a device. Without a buffer, it only counts the classes.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
pub struct ClassList {
    pub count: u32,
    pub padding: u32,
    pub buffer: u64,
}

impl Control for ClassList {
    const COMMAND: u32 = 0x80_0201;
}

/// To a subdevice: its GPU's UUID.
#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct GidInfo {
    pub index: u32,
    pub flags: u32,
    pub length: u32,
    pub uuid: [u8; 16],
    pub rest: [[u8; 16]; 15],
}

impl GidInfo {
    pub const BINARY: u32 = 2;
}

impl Control for GidInfo {
    const COMMAND: u32 = 0x2080_014a;
}

/// To a subdevice: the processes that have an object of `class` on its GPU. That is a
/// subdevice, MPS, or something that runs on a channel. Under MIG it is forbidden.
#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct Pids {
    pub kind: u32,
    pub class: u32,
    pub count: u32,
    pub pids: [u32; 950],
}

impl Control for Pids {
    const COMMAND: u32 = 0x2080_018d;
}

/// To a subdevice.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
pub struct SwitchModes {
    pub channel: u32,
    pub other_modes: [u32; 3],
    pub compute_mode: u32,
    pub graphics_mode: u32,
}

impl SwitchModes {
    pub const COMPUTE_WFI: u32 = 0;
    pub const COMPUTE_CTA: u32 = 1;
    pub const COMPUTE_CILP: u32 = 2;
}

impl Control for SwitchModes {
    const COMMAND: u32 = 0x2080_1235;
}
