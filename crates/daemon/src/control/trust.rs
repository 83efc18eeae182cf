//! Who may do and see what.

use gpuprio_linux::UserId;
use gpuprio_policy::{Container, Identity};
use serde::{Deserialize, Serialize};
use std::hash::{DefaultHasher, Hash, Hasher};

/// Stands for a container's id.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct ContainerKey(u64);

impl ContainerKey {
    pub fn of(container: &Container) -> Self {
        let mut hasher = DefaultHasher::new();
        container.id.hash(&mut hasher);
        Self(hasher.finish())
    }
}

/// Whose a process is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Owner {
    pub user: UserId,
    pub container: Option<ContainerKey>,
}

impl Owner {
    /// Only the trusted may look at what is root's.
    pub const ROOT: Self = Self { user: UserId::ROOT, container: None };

    pub fn of(process: &Identity) -> Self {
        let container = process.cgroup.as_deref().and_then(Container::of_cgroup);
        Self { user: UserId(process.uid), container: container.as_ref().map(ContainerKey::of) }
    }

    pub fn tenant(self) -> Tenant {
        self.container.map_or(Tenant::User(self.user), Tenant::Container)
    }
}

/// Who has connected, and through which socket.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Caller {
    /// Through the host's socket.
    User(UserId),
    /// Through the containers' socket, on which no user id has any rights.
    Guest(Owner),
}

/// Processes that share their limits.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Tenant {
    User(UserId),
    /// Its root can take any user id.
    Container(ContainerKey),
    /// Guests of this user whose container is not known.
    Guests(UserId),
}

/// Root and the daemon's own user.
pub fn is_trusted(user: UserId) -> bool {
    user.is_root() || user == UserId::current()
}

impl Caller {
    /// As a process's owner, before that has been looked at.
    pub fn owner(self) -> Owner {
        match self {
            Self::User(user) => Owner { user, container: None },
            Self::Guest(owner) => owner,
        }
    }

    pub fn user(self) -> UserId {
        self.owner().user
    }

    pub fn is_guest(self) -> bool {
        matches!(self, Self::Guest(_))
    }

    /// Whether it may do and see everything.
    pub fn is_trusted(self) -> bool {
        matches!(self, Self::User(user) if is_trusted(user))
    }

    /// Whether it could read the path and arguments of `owner`'s programs in procfs.
    pub fn may_inspect(self, owner: Owner) -> bool {
        match self {
            Self::User(user) => is_trusted(user) || user == owner.user,
            Self::Guest(guest) => guest.container.is_some() && guest == owner,
        }
    }

    pub fn tenant(self) -> Tenant {
        match self {
            Self::User(user) => Tenant::User(user),
            Self::Guest(Owner { container: Some(key), .. }) => Tenant::Container(key),
            Self::Guest(Owner { user, .. }) => Tenant::Guests(user),
        }
    }
}

/// Who the kernel says has connected.
#[derive(Clone, Copy)]
pub struct Peer {
    pub pid: gpuprio_core::Pid,
    pub caller: Caller,
}
