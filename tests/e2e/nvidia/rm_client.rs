//! `tests/clients/rm_client.c`, which picks its own handles.

use crate::lab::*;
use gpuprio_ioctl_sys::nvidia::class;

/// The classes of an Ampere GPU.
pub const CHANNEL: u32 = 0xc56f;
pub const COMPUTE: u32 = 0xc7c0;
pub const GRAPHICS: u32 = 0xc797;

/// Its client has no objects yet. A parent of 0 stands for the client.
pub fn start_bare(lab: &Lab) -> Program {
    let mut client = Program::spawn(&mut lab.command(compile(lab, "rm_client", "rm_client", &[])));
    assert_eq!(client.line(), "0");
    client
}

/// Its device has the handle 1, and its subdevice 2.
pub fn start(lab: &Lab) -> Program {
    let mut client = start_bare(lab);
    allocate(&mut client, 0, 1, class::DEVICE);
    allocate(&mut client, 1, 2, class::SUBDEVICE);
    client
}

pub fn allocate(client: &mut Program, parent: u32, handle: u32, class: u32) {
    client.obey(&format!("allocate {parent} {handle} {class}"));
}

/// A TSG with one channel that runs kernels. It takes three handles.
pub fn add_context(client: &mut Program, tsg: u32) {
    allocate(client, 1, tsg, class::TSG);
    allocate(client, tsg, tsg + 1, CHANNEL);
    allocate(client, tsg + 1, tsg + 2, COMPUTE);
}
