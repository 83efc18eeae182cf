//! What runs on GPUs have brought home, in `tests/hardware/gpus`.

use super::rm_client::{self, COMPUTE};
use crate::lab::*;
use gpuprio_emulator::OpenModule;
use gpuprio_ioctl_sys::number;
use gpuprio_ioctl_sys::nvidia::{self, class};
use serde_json::Value;

fn gpus() -> Vec<Value> {
    let files = repository("tests/hardware/gpus").read_dir().unwrap();
    let read = |path| serde_json::from_slice(&std::fs::read(path).unwrap()).unwrap();
    let gpus: Vec<_> = files.map(|file| read(file.unwrap().path())).collect();
    assert!(!gpus.is_empty());
    gpus
}

/// Makes and frees the objects of the client that has run kernels, under the same handles.
fn replay(lab: &Lab, calls: &Value) -> Program {
    let calls: Vec<[u32; 8]> = serde_json::from_value(calls.clone()).unwrap();
    let is_engine = |[_, _, call, .., class, _]: &&[u32; 8]| {
        *call == u32::from(number(nvidia::ALLOC)) && class::is_compute(*class)
    };
    let client = calls.iter().find(is_engine).unwrap()[3];
    let mut replayer = rm_client::start_bare(lab);
    for [_, _, call, of_client, parent, handle, class, status] in calls {
        let parent = if parent == client { 0 } else { parent };
        // The emulated GPU lists the users of its own generation's class.
        let class = if class::is_compute(class) { COMPUTE } else { class };
        // An object fails here if its parent has come from a call that is not replayed.
        if of_client != client || handle == client || status != 0 {
            continue;
        } else if call == u32::from(number(nvidia::ALLOC)) {
            replayer.ask(&format!("allocate {parent} {handle} {class}"));
        } else if call == u32::from(number(nvidia::FREE)) {
            replayer.ask(&format!("free {handle}"));
        }
    }
    replayer
}

pub fn assert_daemon_finds_channels(gpu: &Value) {
    let lab = Lab::bare("open", &[]).serving(NO_LIMIT);
    let mut holder = lab.puppet(70);
    holder.obey("begin");
    for (name, program) in gpu["programs"].as_object().unwrap() {
        let replayer = replay(&lab, &program["calls"]);
        let what = format!("{name} on {} has {} channels parked", gpu["gpu"], program["channels"]);
        await_that(&what, || lab.disabled_channels(&replayer) == program["channels"]);
    }
}

#[test]
fn the_daemon_finds_the_channels_among_the_handles_of_each() {
    gpus().iter().for_each(assert_daemon_finds_channels);
}

#[test]
fn the_emulators_calls_take_about_as_long_as_those_that_were_measured() {
    let mut gpus = gpus();
    gpus.retain(|gpu| gpu["times_us"]["busy"].is_object());
    if gpus.iter().any(|gpu| gpu["emulated"] == false) {
        gpus.retain(|gpu| gpu["emulated"] == false);
    }
    let module = OpenModule::default();
    for (call, cost) in [("disable", module.disable), ("enable", module.enable)] {
        let median = |gpu: &Value| {
            let mut times: Vec<u64> =
                serde_json::from_value(gpu["times_us"]["busy"][call].clone()).unwrap();
            times.sort_unstable();
            times[times.len() / 2]
        };
        let medians: Vec<_> = gpus.iter().map(median).collect();
        let range = medians.iter().min().unwrap() / 2..=medians.iter().max().unwrap() * 2;
        assert!(range.contains(&(cost.as_micros() as u64)), "{call}: {cost:?}, not {medians:?} µs");
    }
}
