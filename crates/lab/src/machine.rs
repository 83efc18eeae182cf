//! What kind of machine this is.

use gpuprio_protocol::device_dir;
use nix::unistd::{AccessFlags, access};
use std::fs;

/// A release of NVIDIA's Linux for Tegra.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Release {
    /// The 36 of R36.4.
    pub major: u32,
    /// The 4 of R36.4.
    pub minor: u32,
}

/// Whether this process runs inside an emulation.
pub fn is_emulated() -> bool {
    gpuprio_emulator::owns(&device_dir())
}

/// Whether the GPU has a device file of this name that this user may not open.
pub fn denies_node(name: &str) -> bool {
    let path = device_dir().join(name);
    path.exists() && access(&path, AccessFlags::R_OK | AccessFlags::W_OK).is_err()
}

/// Reads a line such as `# R36 (release), REVISION: 4.3, GCID: …`.
fn parse_release(text: &str) -> Option<Release> {
    let number_after =
        |mark| text.split_once(mark)?.1.split(|c: char| !c.is_ascii_digit()).next()?.parse().ok();
    Some(Release { major: number_after("# R")?, minor: number_after("REVISION: ")? })
}

/// `None` on any other system.
pub fn l4t_release() -> Option<Release> {
    parse_release(&fs::read_to_string("/etc/nv_tegra_release").ok()?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_release_is_read_from_nvidias_line() {
        let line = "# R35 (release), REVISION: 4.1, GCID: 1, BOARD: t186ref, EABI: aarch64";
        assert_eq!(parse_release(line), Some(Release { major: 35, minor: 4 }));
        assert_eq!(parse_release("nothing"), None);
    }
}
