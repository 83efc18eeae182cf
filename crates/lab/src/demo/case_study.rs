//! The case study of Wang et al., "Unleashing the Power of Preemptive
//! Priority-based Scheduling for Real-Time GPU Tasks".

use super::DemoScenario;
use crate::Result;
use crate::workload::Styles;
use gpuprio_analysis::{Platform, Segment, Task, TaskSet, Variant};
use gpuprio_linux::{Cores, ThreadId};
use gpuprio_observe::WATCHER_DELAY;
use std::time::Duration;

/// The paper's table: name, CPU and GPU time and period in ms, core, priority.
const TASKS: [(&str, u64, u64, u64, usize, u32); 7] = [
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
pub fn case_study(variant: Variant) -> Result<DemoScenario> {
    let cores: Vec<_> = Cores::of(ThreadId::CALLER)?.iter().collect();
    let ms = Duration::from_millis;
    let task = |(name, cpu, gpu, period, core, priority): (&str, _, _, _, _, _)| {
        let mut segments = vec![Segment::cpu(ms(cpu))];
        if gpu > 0 {
            segments.push(Segment::gpu(ms(gpu), Duration::ZERO));
        }
        Task::new(name, ms(period), fold(core, &cores), priority, segments)
    };
    let mut set = TaskSet::new(TASKS.map(task).into());
    set.platform = Platform::USUAL;
    set.linger += WATCHER_DELAY;
    set.daemon_cpu = cores[0];
    let mut notes = Vec::new();
    if cores.len() <= PAPER_CORES.len() {
        notes.push(format!(
            "The paper's tasks have four cores, and its scheduler a fifth. Here they are folded onto {}.",
            cores.len()
        ));
    }
    notes.push(
        "On a real Xavier NX, the paper measured a worst case of 10.15 ms for histogram.".into(),
    );
    Ok(DemoScenario {
        set,
        variant,
        styles: Styles::Plain,
        has_bare_times: true,
        notes,
        interposer: None,
    })
}
