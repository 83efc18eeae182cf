//! The control group that rules see.

use crate::{Result, Thread};

/// The path in the hierarchy with these controllers. The unified one has none.
fn path_in<'a>(listing: &'a str, controllers: &str) -> Option<&'a str> {
    listing.lines().find_map(|line| {
        let (_number, rest) = line.split_once(':')?;
        rest.strip_prefix(controllers)?.strip_prefix(':')
    })
}

/// The `name=systemd` hierarchy where there is one, else the unified one.
fn managed_path(listing: &str) -> Option<&str> {
    path_in(listing, "name=systemd").or_else(|| path_in(listing, ""))
}

impl Thread<'_> {
    pub(crate) fn cgroup(&self) -> Result<Option<String>> {
        Ok(managed_path(&self.read_text("cgroup")?).map(Into::into))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_control_group_is_the_one_that_systemd_manages() {
        assert_eq!(managed_path("0::/a:b.service\n"), Some("/a:b.service"));
        assert_eq!(managed_path("3:cpu:/c\n1:name=systemd:/a\n0::/\n"), Some("/a"));
        assert_eq!(managed_path("3:cpu:/c\n"), None);
    }
}
