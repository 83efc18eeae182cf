//! The objects of another process's client. The driver does not list them, but it tells the
//! class of any handle, and programs count their handles upwards.

use super::rm::{Client, Result};
use crate::workers::giving_way;
use gpuprio_ioctl_sys::nvidia::{class, internal_class};
use std::collections::{BTreeMap, BTreeSet};

/// The first children of each class are near the start of their range of handles.
const GAP_BELOW: u32 = 16;
/// How many unused handles in a row end a walk. CUDA uses none twice, and a context takes
/// about 120, which are a hole once it is destroyed.
pub const USUAL_GAP: u32 = 128;
/// A context takes many more handles than the stride. It is looked for this far behind
/// the others, since all that was made in between may have been freed.
const STRIDE: u32 = 16;
const REACH: u32 = 4096;
/// A quick look tries so many handles in a row, then strides so far, and then strides through
/// one more part of a longer sweep.
const QUICK_ROW: u32 = 8;
const QUICK_REACH: u32 = 256;
const SWEEP_PART: u32 = 256;
const SWEEP: u32 = 1 << 16;
/// Each question about a child takes the global lock, so a look asks about no more channels.
const MOST_QUESTIONS: usize = 256;
/// No walk is longer, whatever the process has made.
const LONGEST_WALK: u32 = 1 << 18;

#[derive(Clone, Copy)]
struct Object {
    class: u32,
    parent: u32,
}

/// The channels of one device that are in a TSG that runs kernels and does not draw.
/// There are none if all such TSGs draw.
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
    quick_looks: u32,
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

/// The handles behind `top` that the quick look with this number tries. Each look strides
/// through others than the one before, so that a single object is met in time too.
fn samples(top: u32, look: u32) -> impl Iterator<Item = u32> {
    let strides = move |from: u32, length: u32| {
        (from + look % STRIDE * 7 % STRIDE..from + length).step_by(STRIDE as usize)
    };
    let part = QUICK_REACH + look % (SWEEP / SWEEP_PART) * SWEEP_PART;
    let near = (0..QUICK_ROW).chain(strides(QUICK_ROW, QUICK_REACH));
    near.chain(strides(part, SWEEP_PART)).filter_map(move |step| top.checked_add(step + 1))
}

impl Objects {
    /// Returns whether the handle is in use.
    fn probe(&mut self, client: Client<'_>, handle: u32) -> Result<bool> {
        let Some(class) = client.class_of(handle)? else { return Ok(false) };
        let matters = class == class::SUBDEVICE
            || class == class::TSG
            || class::is_channel(class)
            || class::is_compute(class)
            || class::is_graphics(class);
        if matters && let Some(parent) = client.parent_of(handle)? {
            self.known.insert(handle, Object { class, parent });
        }
        Ok(true)
    }

    /// Probes upwards from `start` to `place`, and on until `gap` handles in a row are unused.
    /// Returns the last that is in use, or else `place`.
    fn walk(&mut self, client: Client<'_>, start: u32, place: u32, gap: u32) -> Result<u32> {
        let mut top = place;
        for handle in giving_way(start..start.saturating_add(LONGEST_WALK)) {
            if handle.saturating_sub(top) > gap {
                break;
            }
            if self.probe(client, handle)? {
                top = top.max(handle);
            }
        }
        Ok(top)
    }

    /// Walks through the context that `place` may be a part of, but not back beyond `top`.
    fn walk_around(&mut self, client: Client<'_>, top: u32, place: u32, gap: u32) -> Result<u32> {
        self.walk(client, top.max(place.saturating_sub(QUICK_REACH)), place, gap)
    }

    /// Walks from `start`, and leaps to each context that lies further on.
    fn walk_and_leap(&mut self, client: Client<'_>, start: u32, gap: u32) -> Result<u32> {
        let mut top = self.walk(client, start.saturating_sub(GAP_BELOW), start, gap)?;
        let mut place = top;
        while place - top < REACH && place - start < LONGEST_WALK && place < u32::MAX - STRIDE {
            place += STRIDE;
            if client.class_of(place)?.is_some() {
                top = self.walk_around(client, top, place, gap)?;
                place = top;
            }
        }
        Ok(top)
    }

    /// Finds all that were `known`, or lie within `gap` of a seed, of those, or of each other.
    pub fn survey(client: Client<'_>, gap: u32, known: &Self) -> Result<Self> {
        let mut objects = Self { quick_looks: known.quick_looks, ..Self::default() };
        let mut starts = seeds(client)?;
        starts.extend(known.known.keys().chain(&known.tops));
        for start in starts {
            if objects.tops.last().is_none_or(|top| start > *top) {
                let top = objects.walk_and_leap(client, start, gap)?;
                objects.tops.insert(top);
            } else if !objects.known.contains_key(&start) {
                // A leap may have passed over it.
                objects.probe(client, start)?;
            }
        }
        objects.find_far_engines(client)?;
        Ok(objects)
    }

    /// What runs on a channel can lie any number of handles behind it, as under Vulkan. So the
    /// driver is asked about each TSG that seems neither to run kernels nor to draw.
    fn find_far_engines(&mut self, client: Client<'_>) -> Result<()> {
        let mut explained = self.groups_with(|it| class::is_compute(it) || class::is_graphics(it));
        let channels: Vec<_> = self.of_class(class::is_channel).map(|(handle, _)| handle).collect();
        for channel in channels.into_iter().take(MOST_QUESTIONS) {
            let Some(group) = self.group_of(channel) else { continue };
            if !explained.contains(&group)
                && let Some(engine) =
                    client.first_child(channel, internal_class::GRAPHICS_OBJECT)?
            {
                let top = self.walk_around(client, 0, engine, USUAL_GAP)?;
                self.tops.insert(top);
                explained.insert(group);
            }
        }
        Ok(())
    }

    /// Adds those that have been made since, behind the others.
    pub fn extend(&mut self, client: Client<'_>) -> Result<()> {
        for mut top in std::mem::take(&mut self.tops) {
            for place in samples(top, self.quick_looks) {
                if place > top && client.class_of(place)?.is_some() {
                    top = self.walk_around(client, top, place, USUAL_GAP)?;
                }
            }
            self.tops.insert(top);
        }
        self.quick_looks = self.quick_looks.wrapping_add(1);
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

    /// The groups that have a channel with such an object.
    fn groups_with(&self, is_wanted: impl Fn(u32) -> bool) -> BTreeSet<u32> {
        self.of_class(is_wanted).filter_map(|(_, object)| self.group_of(object.parent)).collect()
    }

    /// Channels that only copy are left alone, as in all published trials. So are those that
    /// draw, although graphics libraries give them the means to run kernels too.
    pub fn compute_channels(&self) -> Vec<DeviceChannels> {
        let computing = self.groups_with(class::is_compute);
        let drawing = self.groups_with(class::is_graphics);
        let mut by_device = BTreeMap::<u32, Vec<u32>>::new();
        for (channel, _) in self.of_class(class::is_channel) {
            if let Some(group) = self.group_of(channel).filter(|group| computing.contains(group)) {
                let channels = by_device.entry(self.known[&group].parent).or_default();
                if !drawing.contains(&group) {
                    channels.push(channel);
                }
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
