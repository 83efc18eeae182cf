//! What the descriptors of a TSG and of its channel answer.

use super::sched::Answer;
use super::{Faults, await_switch, sleep_until};
use crate::machine::Machine;
use gpuprio_ioctl_sys::{CHANNEL_ENABLE, CHANNEL_IS_DEAD, TSG_DISABLE, TSG_ENABLE, TSG_PREEMPT};
use nix::errno::Errno;
use std::sync::Arc;

pub struct TsgNode {
    pub machine: Arc<Machine>,
    pub(super) faults: Faults,
}

impl TsgNode {
    /// A descriptor without a TSG is like a TSG without channels.
    pub fn ioctl(&self, tsg: Option<u32>, request: u32) -> Result<(), Errno> {
        if ![TSG_ENABLE, TSG_DISABLE, TSG_PREEMPT].contains(&request) {
            return Err(Errno::ENOTTY);
        }
        self.faults.check()?;
        let Some(tsg) = tsg else { return Ok(()) };
        match request {
            TSG_ENABLE => self.machine.with_gpu(|gpu| gpu.enable(tsg)),
            TSG_DISABLE => self.machine.with_gpu(|gpu| gpu.disable(tsg)),
            _ => {
                sleep_until(self.machine.with_gpu(|gpu| gpu.preempt(tsg)));
                await_switch(&self.machine).map_err(|_| Errno::EBUSY)?;
            }
        }
        Ok(())
    }

    /// Each TSG has one channel.
    pub fn channel_ioctl(&self, tsg: Option<u32>, request: u32) -> Answer {
        match request {
            CHANNEL_IS_DEAD => {
                let is_dead = tsg.is_some_and(|tsg| self.machine.with_gpu(|gpu| gpu.is_dead(tsg)));
                Answer { result: Ok(()), output: u32::from(is_dead).to_ne_bytes().into() }
            }
            CHANNEL_ENABLE => Answer::plain(self.ioctl(tsg, TSG_ENABLE)),
            _ => Answer::plain(Err(Errno::ENOTTY)),
        }
    }
}
