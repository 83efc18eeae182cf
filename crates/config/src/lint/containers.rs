//! Rules that give something to containers for which they were not meant.

use gpuprio_policy::{Condition, Container, Identity, Rule};

/// Where an engine puts a container that nobody has told it anything about.
const USUAL_PLACES: [&str; 7] = [
    "/docker/{id}",
    "/system.slice/docker-{id}.scope",
    "/libpod_parent/libpod-{id}",
    "/machine.slice/libpod-{id}.scope/container",
    "/default/{id}",
    "/kubepods/burstable/pod{uid}/{id}",
    "/kubepods.slice/kubepods-burstable.slice/kubepods-burstable-pod{uid}.slice\
     /cri-containerd-{id}.scope",
];
/// Only a pattern that is meant for every name fits this one.
const ANY_NAME: &str = "7c1e";

fn stranger_at(place: &str) -> Identity {
    let cgroup = place.replace("{id}", &ANY_NAME.repeat(16)).replace("{uid}", ANY_NAME);
    let mut stranger = Identity { container: Container::of_cgroup(&cgroup), ..Identity::default() };
    if let Some(pod) = stranger.container.as_mut().and_then(|container| container.pod.as_mut()) {
        pod.namespace = Some(ANY_NAME.into());
    }
    stranger.cgroup = Some(cgroup);
    stranger
}

/// Whether the rule is meant for containers or pods.
pub fn is_for_containers(rule: &Rule) -> bool {
    const WORDS: [&str; 5] = ["docker", "libpod", "kubepods", "containerd", "machine.slice"];
    rule.conditions.iter().any(|condition| match condition {
        Condition::Container(_) | Condition::Namespace(_) | Condition::Pod(_) => true,
        Condition::InContainer(is_inside) => *is_inside,
        Condition::Cgroup(pattern) => WORDS.iter().any(|word| pattern.as_str().contains(word)),
        _ => false,
    })
}

pub struct Strangers {
    all: Vec<Identity>,
    /// Without a sign of containers, a rule for an ordinary user is not worth a warning.
    are_expected: bool,
}

impl Strangers {
    pub fn of_policy(rules: &[Rule]) -> Self {
        Self {
            all: USUAL_PLACES.map(stranger_at).into(),
            are_expected: rules.iter().any(is_for_containers),
        }
    }

    /// A container's root chooses its programs and its user, and a pod's author its name.
    fn can_meet(&self, stranger: &Identity, condition: &Condition) -> bool {
        match condition {
            Condition::User(id) | Condition::Group(id) => *id == 0 || self.are_expected,
            Condition::Pod(_) => stranger.pod().is_some(),
            Condition::InContainer(wanted) => *wanted,
            other => other.can_be_claimed() || other.holds(stranger),
        }
    }

    /// The end of a sentence about a rule that grants something, and that no user can claim.
    pub fn claim_on(&self, rule: &Rule) -> Option<&'static str> {
        let conditions = || rule.conditions.iter();
        let can_claim = |stranger| conditions().all(|it| self.can_meet(stranger, it));
        if !self.all.iter().any(can_claim) {
            return None;
        }
        Some(if conditions().any(|condition| matches!(condition, Condition::Pod(_))) {
            "can be claimed by any container's root in a pod of that name: add its `namespace`"
        } else if is_for_containers(rule) {
            "can be claimed by any container's root: name one `container` or `namespace`"
        } else {
            "can be claimed by any container's root, who can take every user id: \
             add `unit` or `container = false` to its `match`"
        })
    }
}
