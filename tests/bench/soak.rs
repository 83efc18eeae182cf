//! Clients come and go for ten minutes, or for `SOAK_SECONDS`.

use crate::lab::*;
use crate::row;
use nix::sys::signal::Signal;
use procfs::process::Process;
use std::time::{Duration, Instant};

/// What a process keeps.
#[derive(Clone, Copy)]
struct Holdings {
    /// Of heap and stack.
    kilobytes: u64,
    descriptors: usize,
    /// But for the daemon's workers.
    threads: u64,
    workers: u64,
}

impl Holdings {
    fn now(program: &Program) -> Self {
        let process = Process::new(program.pid).unwrap();
        let threads = process.tasks().unwrap().flatten().flat_map(|thread| thread.stat());
        let (workers, others): (Vec<_>, Vec<_>) =
            threads.partition(|thread| thread.comm == "gpuprio-worker");
        Self {
            kilobytes: process.status().unwrap().rssanon.unwrap(),
            descriptors: process.fd_count().unwrap(),
            threads: others.len() as u64,
            workers: workers.len() as u64,
        }
    }

    /// The least of each over a second, since a worker opens files while it looks at a client.
    fn of(program: &Program) -> Self {
        let mut least = Self::now(program);
        for _ in 0..30 {
            pause(33);
            let next = Self::now(program);
            least.kilobytes = least.kilobytes.min(next.kilobytes);
            least.descriptors = least.descriptors.min(next.descriptors);
            least.threads = least.threads.min(next.threads);
            least.workers = least.workers.min(next.workers);
        }
        least
    }

    fn has_grown_from(self, before: Self) -> bool {
        // An allocator settles within a few pages. A leak of 32 bytes a client does not.
        self.kilobytes > before.kilobytes + 128
            || self.descriptors > before.descriptors
            || self.threads > before.threads
            // Workers come and go, but one that is stuck for each client would add up.
            || self.workers > before.workers + 2
    }

    fn show(self) -> String {
        let threads = self.threads + self.workers;
        format!("{} kB, {} descriptors, {threads} threads", self.kilobytes, self.descriptors)
    }
}

pub fn run() {
    let length = Duration::from_secs(setting("SOAK_SECONDS", 600));
    let mut lab = Lab::new("patched", "[[rule]]\nmatch = { arg = 'polled' }\npriority = 30");
    // glibc's caches of freed blocks take so long to fill that they would look like a leak.
    let mut daemon = lab.daemon_command();
    lab.end_daemon(Signal::SIGTERM);
    lab.start_daemon_with(daemon.env("GLIBC_TUNABLES", "glibc.malloc.tcache_count=0"));
    let mut resident = lab.puppet(40);
    let mut random = fastrand::Rng::with_seed(1);
    let mut clients = 0;
    let mut churn = |time: Duration| {
        let start = Instant::now();
        while start.elapsed() < time {
            let mut trace = Program::spawn(&mut lab.gpuprio("trace -o /dev/null"));
            let polled = lab.enrol(lab.puppet_command(None).arg("polled"), false);
            for mut client in [lab.puppet(random.u8(..99)), lab.puppet(0), polled] {
                client.obey("run 3 0.2; launch 4 1");
                resident.obey("run 0 0.1; launch 3 0.1; renew-stream 3");
                clients += 1;
            }
            succeed(&mut lab.gpuprio(["reload", "metrics"][random.usize(..2)]));
            assert_eq!(trace.ended(), None);
            pause(100);
        }
        // The thread that reads a policy stays for ten seconds.
        pause(11_000);
        [lab.daemon(), &resident].map(Holdings::of)
    };
    let before = churn(length / 5);
    let after = churn(length * 4 / 5);
    let mut holds = true;
    let names = [
        format!("The daemon after {length:?} and {clients} clients"),
        "A client that stays".into(),
    ];
    for ((what, before), after) in names.iter().zip(before).zip(after) {
        let is_flat = !after.has_grown_from(before);
        let baseline = format!("{} after a fifth", before.show());
        row(what, &after.show(), &baseline, "no growth", is_flat);
        holds &= is_flat;
    }
    assert!(holds, "something has grown");
}
