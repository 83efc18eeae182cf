//! The open kernel module's way to keep a TSG off the GPU: a switch on each of its channels.

use super::Gpu;
use super::parking::Switch;
use crate::record::Entry;
use std::time::Duration;

/// Names one TSG for good, whereas its id is used again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TsgSerial {
    pub(super) number: u64,
    pub(super) id: u32,
}

impl Gpu {
    pub fn serial_of(&self, id: u32) -> Option<TsgSerial> {
        self.tsgs.get(&id).map(|tsg| tsg.serial)
    }

    fn living(&self, serial: TsgSerial) -> Option<u32> {
        let mut tsgs = self.tsgs.iter();
        tsgs.find(|(_, tsg)| tsg.serial == serial && !tsg.closed && !tsg.is_dead).map(|(id, _)| *id)
    }

    /// Takes these TSGs off, in the middle of their turns. The GPU stands still for `cost`.
    pub fn take_off(&mut self, tsgs: &[TsgSerial], cost: Duration) {
        let off = Switch::Off { since: self.now, preempted: true };
        self.set_switches(tsgs, off);
        self.update(cost);
    }

    pub fn put_on(&mut self, tsgs: &[TsgSerial]) {
        self.set_switches(tsgs, Switch::On);
        self.update(Duration::ZERO);
        self.settle();
    }

    /// The channels of these TSGs have been enabled. Those whose process has ended, or runs
    /// another program, have no page tables any more.
    pub fn fault_unmapped(&mut self, pid: i32, tsgs: &[TsgSerial]) {
        for serial in tsgs {
            if !self.tsgs.values().any(|tsg| tsg.serial == *serial && !tsg.closed) {
                self.record(Entry::Fault { pid, tsg: serial.id, time: self.now });
                self.update(self.costs.update);
            }
        }
    }

    fn set_switches(&mut self, tsgs: &[TsgSerial], switch: Switch) {
        for serial in tsgs {
            let Some(id) = self.living(*serial) else { continue };
            self.tsgs.entry(id).and_modify(|tsg| tsg.switch = switch);
        }
    }

    /// Puts on record how many channels of a process are disabled now.
    pub fn note_disabled(&mut self, pid: i32, count: usize) {
        self.record(Entry::Disabled { pid, count, time: self.now });
    }
}
