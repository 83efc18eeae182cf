//! What the interposer writes down for `profile` and `verify`: where a thread's bursts end.

use crate::lab::*;
use gpuprio_api::{Client, Follower};
use gpuprio_core::LaunchBurst;

/// A team whose bursts are being written down.
struct Followed {
    team: Program,
    follower: Follower,
    _lab: Lab,
}

impl Followed {
    fn start() -> Self {
        let lab = Lab::new("patched", &team_rule());
        let team = lab.team();
        let follower = Client::new(lab.variable("GPUPRIO_SOCKET").into()).follow_threads().unwrap();
        let mut followed = Self { team, follower, _lab: lab };
        eventually("a run is written down", || {
            followed.team.obey("urgent run 2 0.1");
            followed.next_runs().pop()
        });
        followed
    }

    fn next_runs(&mut self) -> Vec<LaunchBurst> {
        let tracks = self.follower.next_batch().unwrap().tracks;
        tracks.into_iter().flat_map(|track| track.bursts).collect()
    }

    /// The launches in each of the mapper's bursts, up to the first that it has waited for.
    fn launches_of_mapper(&mut self) -> Vec<u32> {
        let mapper = self.team.ask("mapper id");
        let mut bursts = Vec::new();
        eventually("the mapper's wait is written down", || {
            bursts.extend(self.next_runs().into_iter().filter(|burst| burst.thread == mapper));
            bursts.last().copied().filter(|burst| burst.was_awaited)
        });
        bursts.iter().map(|burst| burst.launches).collect()
    }
}

#[test]
fn a_thread_that_is_held_and_then_slow_to_launch_has_one_run() {
    let mut followed = Followed::start();
    followed.team.obey("urgent block 2; mapper &compute-between 1 5");
    pause(60);
    assert_eq!(followed.team.ask("mapper is-busy"), 1);
    followed.team.obey("urgent unblock; mapper rest");
    assert_eq!(followed.launches_of_mapper(), [2]);
}

#[test]
fn a_thread_that_sleeps_between_two_launches_has_two_runs() {
    let mut followed = Followed::start();
    followed.team.obey("mapper sleep-between 1 5");
    assert_eq!(followed.launches_of_mapper(), [1, 1]);
}
