//! How GPUs are named. The daemon numbers those that it knows from zero.

use std::fmt;

/// The most GPUs that have a floor of their own.
pub const MAX_GPUS: usize = 16;

/// Some of the daemon's GPUs, each as the bit of its index. With a daemon that has only one,
/// it is always empty.
pub type GpuSet = u16;

/// Whether work on these two can meet. An empty set may be anywhere.
pub fn can_meet(one: GpuSet, other: GpuSet) -> bool {
    one == 0 || other == 0 || one & other != 0
}

/// What CUDA and the driver both call a GPU.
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
