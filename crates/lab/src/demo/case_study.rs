//! The case study of Wang et al., "Unleashing the Power of Preemptive
//! Priority-based Scheduling for Real-Time GPU Tasks".

use super::Scenario;
use crate::Result;
use crate::workload::Task;
use gpuprio_analysis::Policy;
use gpuprio_linux::{Cores, ThreadId};
use std::time::Duration;

/// The paper's table: name, CPU and GPU time and period in ms, core, priority.
const TASKS: [(&str, u64, u64, u64, usize, u8); 7] = [
    ("histogram", 1, 10, 100, 1, 70),
    ("mmul_gpu_1", 2, 12, 150, 2, 69),
    ("mmul_cpu", 67, 0, 200, 2, 68),
    ("projection", 12, 15, 300, 1, 67),
    ("dxtc", 2, 16, 400, 1, 66),
    ("mmul_gpu_2", 4, 44, 200, 4, 0),
    ("simpleTexture3D", 4, 27, 67, 5, 0),
];
const PAPER_CORES: [usize; 4] = [1, 2, 4, 5];

/// The one of `cores` that stands for the paper's `core`. The first is the daemon's,
/// and is shared only if it must be.
fn fold(core: usize, cores: &[usize]) -> usize {
    let rank = PAPER_CORES.partition_point(|other| *other < core);
    cores[(1 + rank) % cores.len()]
}

/// The paper's tasks, on the cores that this process may use.
pub fn case_study(policy: Policy) -> Result<Scenario> {
    let cores: Vec<_> = Cores::of(ThreadId::CALLER)?.iter().collect();
    let mut tasks = Vec::new();
    for (rank, (name, cpu, gpu, period, core, priority)) in (0..).zip(TASKS) {
        tasks.push(Task {
            name: name.into(),
            cpu_time: Duration::from_millis(cpu),
            gpu_time: Duration::from_millis(gpu),
            period: Duration::from_millis(period),
            core: Some(fold(core, &cores)),
            priority,
            niceness: if priority == 0 { 19 } else { 3 * rank },
            spins: policy.spins(),
            interposed: false,
        });
    }
    let mut notes = Vec::new();
    if cores.len() <= PAPER_CORES.len() {
        notes.push(format!(
            "The paper's tasks have four cores, and its scheduler a fifth. Here they are folded onto {}.",
            cores.len()
        ));
    }
    Ok(Scenario { tasks, policy, notes })
}
