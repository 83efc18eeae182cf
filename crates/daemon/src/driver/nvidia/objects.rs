//! The objects of another process's client. The driver does not list them, but it tells the
//! class of any handle, and programs count their handles upwards.

use super::rm::{Client, Result};
use crate::workers::giving_way;
use gpuprio_ioctl_sys::nvidia::{class, internal_class};
use std::collections::{BTreeMap, BTreeSet};

/// The first children of each class are near the start of their range of handles.
const GAP_BELOW: u32 = 16;
/// A context takes more handles in a row than the stride. It is looked for this far behind
/// the others, since all that was made in between may have been freed.
const STRIDE: u32 = 16;
const REACH: u32 = 4096;
/// No walk is longer, whatever the process has made.
const LONGEST_WALK: u32 = 1 << 18;

#[derive(Clone, Copy)]
struct Object {
    class: u32,
    parent: u32,
}

/// The channels of one device that are in a TSG that runs kernels.
#[derive(Clone, PartialEq, Eq)]
pub struct DeviceChannels {
    pub subdevice: u32,
    pub channels: Vec<u32>,
}

#[derive(Clone, Default)]
pub struct Objects {
    /// Only those that matter for parking.
    known: BTreeMap<u32, Object>,
    /// The highest handle that was seen in each range.
    tops: BTreeSet<u32>,
}

fn seeds(client: Client<'_>) -> Result<BTreeSet<u32>> {
    let Some(device) = client.first_child(client.handle, internal_class::DEVICE)? else {
        return Ok(BTreeSet::new());
    };
    let subdevice = client.first_child(device, internal_class::SUBDEVICE)?;
    let tsg = client.first_child(device, internal_class::TSG)?;
    let channel = client.first_child(tsg.unwrap_or(device), internal_class::CHANNEL)?;
    Ok([Some(device), subdevice, tsg, channel].into_iter().flatten().collect())
}

impl Objects {
    /// Returns whether the handle is in use.
    fn probe(&mut self, client: Client<'_>, handle: u32) -> Result<bool> {
        let Some(class) = client.class_of(handle)? else { return Ok(false) };
        let matters = class == class::SUBDEVICE
            || class == class::TSG
            || class::is_channel(class)
            || class::is_compute(class);
        if matters && let Some(parent) = client.parent_of(handle)? {
            self.known.insert(handle, Object { class, parent });
        }
        Ok(true)
    }

    /// Probes upwards from `start`, until `gap` handles in a row are unused. Returns the last
    /// that is in use, or else `start`.
    fn walk(&mut self, client: Client<'_>, start: u32, gap: u32) -> Result<u32> {
        let mut top = start;
        for handle in giving_way(start..start.saturating_add(LONGEST_WALK)) {
            if handle - top > gap {
                break;
            }
            if self.probe(client, handle)? {
                top = handle;
            }
        }
        Ok(top)
    }

    /// The same, but it also leaps to a context that lies further on.
    fn walk_and_leap(&mut self, client: Client<'_>, start: u32, gap: u32) -> Result<u32> {
        let mut top = self.walk(client, start, gap)?.max(start);
        let mut place = top;
        while place - top < REACH && place - start < LONGEST_WALK && place < u32::MAX - STRIDE {
            place += STRIDE;
            if client.class_of(place)?.is_some() {
                top = self.walk(client, place - STRIDE, gap)?.max(place);
                place = top;
            }
        }
        Ok(top)
    }

    /// Finds all that lie within `gap` of a seed, of what was `known`, or of each other.
    pub fn survey(client: Client<'_>, gap: u32, known: &Self) -> Result<Self> {
        let mut objects = Self::default();
        let mut starts = seeds(client)?;
        starts.extend(known.known.keys().chain(&known.tops));
        for start in starts {
            if objects.tops.last().is_none_or(|top| start > *top) {
                let top = objects.walk_and_leap(
                    client,
                    start.saturating_sub(GAP_BELOW),
                    gap + GAP_BELOW,
                )?;
                objects.tops.insert(top.max(start));
            }
        }
        Ok(objects)
    }

    /// Adds those that have been made since, right behind the others.
    pub fn extend(&mut self, client: Client<'_>, gap: u32) -> Result<()> {
        for top in std::mem::take(&mut self.tops) {
            let top = self.walk(client, top, gap)?;
            self.tops.insert(top);
        }
        Ok(())
    }

    /// Whether a TSG that was known is gone.
    pub fn has_lost_tsg(&self, client: Client<'_>) -> Result<bool> {
        for (handle, _) in self.of_class(|class| class == class::TSG) {
            if client.class_of(handle)? != Some(class::TSG) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    fn of_class(&self, is_wanted: impl Fn(u32) -> bool) -> impl Iterator<Item = (u32, Object)> {
        let all = self.known.iter().map(|(handle, object)| (*handle, *object));
        all.filter(move |(_, object)| is_wanted(object.class))
    }

    /// The channel's TSG, or the channel itself if it has none. Its parent is the device.
    fn group_of(&self, channel: u32) -> Option<u32> {
        let parent = self.known.get(&channel)?.parent;
        Some(self.known.get(&parent).map_or(channel, |_| parent))
    }

    /// Channels that only copy are left alone, as in all published trials.
    pub fn compute_channels(&self) -> Vec<DeviceChannels> {
        let compute = self.of_class(class::is_compute);
        let groups: BTreeSet<_> = compute.filter_map(|(_, it)| self.group_of(it.parent)).collect();
        let mut by_device = BTreeMap::<u32, Vec<u32>>::new();
        for (channel, _) in self.of_class(class::is_channel) {
            if let Some(group) = self.group_of(channel).filter(|group| groups.contains(group)) {
                by_device.entry(self.known[&group].parent).or_default().push(channel);
            }
        }
        let with_subdevice = |(device, channels)| {
            let mut subdevices = self.of_class(|class| class == class::SUBDEVICE);
            let (subdevice, _) = subdevices.find(|(_, object)| object.parent == device)?;
            Some(DeviceChannels { subdevice, channels })
        };
        by_device.into_iter().filter_map(with_subdevice).collect()
    }
}
