//! `tests/clients/rm_client.c`, which picks its own handles.

use crate::lab::*;
use gpuprio_ioctl_sys::nvidia::class;

/// The classes of an Ampere GPU.
pub const CHANNEL: u32 = 0xc56f;
pub const COMPUTE: u32 = 0xc7c0;
pub const GRAPHICS: u32 = 0xc797;

/// Its handles 1 and 2 are taken.
pub fn start(lab: &Lab) -> Program {
    let mut client = Program::spawn(&mut lab.command(compile(lab, "rm_client", "rm_client", &[])));
    assert_eq!(client.line(), "0");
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
