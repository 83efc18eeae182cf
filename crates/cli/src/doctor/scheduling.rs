//! What the backend promises, and what keeps a process from getting that.

use super::Check;
use gpuprio_config::BackendChoice;
use gpuprio_daemon::Backend;
use gpuprio_protocol::status::{Process, Status};

const PATCH_ADVICE: &str = "For the full guarantee see docs/kernel-patch.md.";

/// Of a backend that this version does not know, no more is said than of the weakest.
fn promise(name: &str) -> &'static str {
    let backend = Backend::named(name).or_else(|| Backend::named(BackendChoice::Gate.name()));
    backend.map_or("", |backend| backend.promise)
}

pub fn backend(name: &str, passed_over: &[String]) -> Vec<Check> {
    let uses_patch = Backend::named(name).is_some_and(|backend| backend.uses_patch);
    let patch = match passed_over.first() {
        _ if uses_patch => Check::ok("patch", "the driver has it"),
        Some(why) => Check::warning("patch", why, PATCH_ADVICE),
        None => Check::ok("patch", "not probed, since the policy names another backend"),
    };
    let mut checks = vec![patch];
    for why in passed_over.iter().skip(1) {
        checks.push(Check::warning("backend", why, "Preload libgpuprio.so into every GPU user."));
    }
    checks.push(Check::ok("backend", format!("{name} {}", promise(name))));
    checks
}

pub fn daemon(status: &Status) -> Vec<Check> {
    let mut checks = Vec::new();
    if status.real_time {
        let finding = format!("real-time on core {}, in mode {}", status.cpu, status.mode);
        checks.push(Check::ok("daemon", finding));
    } else {
        let finding = "it is not real-time, so busy cores delay it";
        checks.push(Check::warning("daemon", finding, "Run it as root."));
    }
    if status.updates.failed > 0 {
        let finding = format!("{} calls of the driver have failed", status.updates.failed);
        checks.push(Check::warning("driver", finding, "The daemon's log has the errors."));
    }
    checks.extend(status.processes.iter().flat_map(|process| of_process(process, status)));
    checks
}

fn unseen_work(about: impl Fn(&str) -> String, is_polled: bool) -> Check {
    let consequence = if is_polled { "it is polled as well" } else { "that work is unprotected" };
    let finding = format!("it has loaded a module that bypasses the interposer, so {consequence}");
    let advice = "Load its modules without RTLD_DEEPBIND or `dlmopen`, if it can do without.";
    Check::warning("interposer", about(&finding), advice)
}

fn of_process(process: &Process, status: &Status) -> Vec<Check> {
    let about = |finding: &str| format!("{} ({}): {finding}", process.pid, process.name);
    let mut checks = Vec::new();
    match process.preemption.as_deref() {
        Some("wfi") => checks.push(Check::warning(
            "preemption",
            about("WFI mode, so each of its kernels runs to its end"),
            "Keep its kernels shorter than any delay that you can accept.",
        )),
        Some(mode) => {
            checks.push(Check::ok("preemption", about(&format!("{} mode", mode.to_uppercase()))))
        }
        None => {}
    }
    if let Some(problem) = &process.problem {
        let advice = "The `protection` lines below say what to do.";
        checks.push(Check::problem("process", about(problem), advice));
    }
    if process.priority == 0 || process.exempt {
        return checks;
    }
    if process.unseen_work {
        checks.push(unseen_work(about, process.polled));
    } else if process.polled {
        return checks;
    }
    checks.push(match process.watcher {
        None => Check::warning(
            "watcher",
            about("it has no interposer and is not polled, so it never holds the GPU"),
            "Preload libgpuprio.so, or set `mode = \"auto\"`.",
        ),
        Some(watcher) if !watcher.real_time => Check::warning(
            "watcher",
            about("not real-time, so its segments can end late"),
            "Raise its RLIMIT_RTPRIO (`LimitRTPRIO=`), or give its rule a `cpu_priority`.",
        ),
        Some(watcher) if !watcher.on_daemon_cpu => Check::warning(
            "watcher",
            about(&format!("it cannot reach the daemon's core {}", status.cpu)),
            "Add that core to its cpuset (`AllowedCPUs=`, `--cpuset-cpus`).",
        ),
        Some(_) => Check::ok("watcher", about("real-time on the daemon's core")),
    });
    checks
}
