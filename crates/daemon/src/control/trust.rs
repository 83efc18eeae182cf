//! Which users may do and see everything.

use gpuprio_linux::UserId;

/// Root and the daemon's own user.
pub fn is_trusted(user: UserId) -> bool {
    user.is_root() || user == UserId::current()
}

/// Whether `viewer` could read the path and arguments of `owner`'s programs in procfs.
pub fn may_inspect(viewer: UserId, owner: UserId) -> bool {
    is_trusted(viewer) || viewer == owner
}
