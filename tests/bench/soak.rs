//! Clients come and go for ten minutes, or for `SOAK_SECONDS`.

use crate::lab::*;
use crate::row;
use procfs::process::Process;
use std::time::{Duration, Instant};

/// Kilobytes of heap and stack, descriptors and threads.
fn holdings(program: &Program) -> [u64; 3] {
    let process = Process::new(program.pid).unwrap();
    let status = process.status().unwrap();
    [status.rssanon.unwrap(), process.fd_count().unwrap() as u64, status.threads]
}

pub fn run() {
    let length =
        Duration::from_secs(std::env::var("SOAK_SECONDS").map_or(600, |s| s.parse().unwrap()));
    let lab = Lab::new("patched", "[[rule]]\nmatch = { arg = 'polled' }\npriority = 30");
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
        [holdings(lab.daemon()), holdings(&resident)]
    };
    let before = churn(length / 5);
    let after = churn(length * 4 / 5);
    let mut holds = true;
    let names = [
        format!("The daemon after {length:?} and {clients} clients"),
        "A client that stays".into(),
    ];
    for ((what, before), after) in names.iter().zip(before).zip(after) {
        let show = |[memory, files, threads]: [u64; 3]| {
            format!("{memory} kB, {files} descriptors, {threads} threads")
        };
        // An allocator settles within a few pages. A leak of 32 bytes a client does not.
        let is_flat = after[0] <= before[0] + 128 && after[1] <= before[1] && after[2] <= before[2];
        row(what, &show(after), &format!("{} after a fifth", show(before)), "no growth", is_flat);
        holds &= is_flat;
    }
    assert!(holds, "something has grown");
}
