//! How GPUs are named. The daemon numbers those that it knows from zero.

use std::fmt;

/// The most GPUs that have a floor of their own.
pub const MAX_GPUS: usize = 16;

/// Some of the daemon's GPUs, of which there is always at least one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
pub struct GpuSet(u16);

impl GpuSet {
    /// No GPU.
    pub const NONE: Self = Self(0);
    /// Every GPU, however many there are.
    pub const ALL: Self = Self(u16::MAX);

    /// The GPU with this index.
    pub fn only(gpu: usize) -> Self {
        Self(1 << gpu)
    }

    /// All of so many GPUs.
    pub fn first(count: usize) -> Self {
        (0..count).collect()
    }

    /// Each GPU is the bit of its index.
    pub const fn from_bits(bits: u16) -> Self {
        Self(bits)
    }

    /// The reverse.
    pub const fn bits(self) -> u16 {
        self.0
    }

    /// Whether it has the GPU with this index.
    pub fn has(self, gpu: usize) -> bool {
        self.meets(Self::only(gpu))
    }

    /// Whether the two have a GPU in common.
    #[inline]
    pub fn meets(self, other: Self) -> bool {
        self.0 & other.0 != 0
    }

    /// Whether it has every GPU of the other.
    pub fn covers(self, other: Self) -> bool {
        other.0 & !self.0 == 0
    }
}

impl std::ops::BitOr for GpuSet {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

/// From the indices of GPUs.
impl FromIterator<usize> for GpuSet {
    fn from_iter<I: IntoIterator<Item = usize>>(gpus: I) -> Self {
        gpus.into_iter().fold(Self::NONE, |set, gpu| set | Self::only(gpu))
    }
}

/// What CUDA and the driver both call a GPU. It is zero for one that the driver does not name.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Uuid(pub [u8; 16]);

/// As `nvidia-smi -L` prints it.
impl fmt::Display for Uuid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("GPU")?;
        for (index, byte) in self.0.iter().enumerate() {
            let dash = if [0, 4, 6, 8, 10].contains(&index) { "-" } else { "" };
            write!(f, "{dash}{byte:02x}")?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_uuid_is_printed_as_nvidia_does() {
        let uuid = Uuid(std::array::from_fn(|index| 0x11 * index as u8));
        assert_eq!(uuid.to_string(), "GPU-00112233-4455-6677-8899-aabbccddeeff");
    }
}
