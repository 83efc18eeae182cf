//! Which GPUs `CUDA_VISIBLE_DEVICES` leaves to the process.

use gpuprio_emulator_wire::gpus;

fn uuid_text(gpu: usize) -> String {
    let digits: String = gpus::uuid(gpu).iter().map(|byte| format!("{byte:02x}")).collect();
    let groups = [0..8, 8..12, 12..16, 16..20, 20..32].map(|range| &digits[range]);
    format!("GPU-{}", groups.join("-"))
}

/// An entry is an index, or as much of a UUID as tells it from the others.
fn named(entry: &str, count: usize) -> Option<usize> {
    if let Ok(index) = entry.parse() {
        return (index < count).then_some(index);
    }
    let mut fitting = (0..count).filter(|gpu| uuid_text(*gpu).starts_with(entry));
    match (fitting.next(), fitting.next()) {
        (only, None) if entry.starts_with("GPU-") => only,
        _ => None,
    }
}

/// The GPU behind each device ordinal, out of `count`. The list ends at the first entry
/// that names none, and one that names a GPU twice leaves nothing.
pub fn gpus(count: usize) -> Vec<usize> {
    let Some(list) = std::env::var_os("CUDA_VISIBLE_DEVICES") else { return (0..count).collect() };
    let list = list.to_string_lossy();
    let visible: Vec<_> = list.split(',').map_while(|entry| named(entry.trim(), count)).collect();
    let has_twin = (1..visible.len()).any(|index| visible[..index].contains(&visible[index]));
    if has_twin { Vec::new() } else { visible }
}
