//! The daemon acts on the state files of a released one. Only what names the process, its client
//! and the boot is replaced in the samples of `tests/released`.

use crate::lab::*;
use serde_json::{Value, json};
use std::fs;
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::PathBuf;

/// The process that the sample of a placement is about.
const PLACED_PID: &str = "4643";

fn sample(name: &str) -> Vec<u8> {
    fs::read(repository("tests/released/6ad0a91/state").join(name)).unwrap()
}

fn beside_socket(lab: &Lab, name: &str) -> PathBuf {
    lab.variable("GPUPRIO_SOCKET").with_file_name(name)
}

fn stat_of(client: &Program) -> procfs::process::Stat {
    procfs::process::Process::new(client.pid).unwrap().stat().unwrap()
}

#[test]
fn the_note_of_the_selftest_gives_the_backend_and_its_way_to_stop_a_kernel() {
    let lab = Lab::unproven(&["--quirk", "needs-restart", "--module-version", "580.95.05"]);
    let name = format!("selftest-{}.json", gpu_uuid(0));
    fs::write(beside_socket(&lab, &name), sample(&name)).unwrap();
    let mut lab = lab.serving("");
    assert_eq!(lab.status().backend.to_string(), "nvidia");
    lab.finds_channels = true;
    let hog = lab.hog();
    lab.assert_protected(&mut lab.puppet(70), &[&hog]);
}

#[test]
fn what_is_on_record_as_parked_is_released() {
    // The handles of the channels depend on how many GPUs the process saw.
    for (driver, options, name) in [
        ("stock", &[][..], "gpuprio.sock.disabled"),
        ("open", &["--gpus", "2"], "gpuprio.sock.channels-0"),
    ] {
        let mut lab = Lab::bare(driver, options).serving(NO_LIMIT);
        let mut low = lab.plain_puppet();
        let mut high = lab.puppet(70);
        high.obey("begin");
        await_that("it is parked", || lab.driver_has_parked(&[&low]));
        stop_unguarded(lab.daemon());
        lab.daemon = None;
        low.obey("launch 0 1");

        let mut record = sample(name);
        if driver == "open" {
            // The driver chooses the handle of the process's client.
            let present = fs::read(beside_socket(&lab, name)).unwrap();
            record[8..12].copy_from_slice(&present[8..12]);
        }
        let release = |record: &[u8]| {
            fs::write(beside_socket(&lab, name), record).unwrap();
            succeed(lab.command("gpupriod").arg("--release"));
        };
        release(&record);
        pause(40);
        assert_eq!(lab.kernels(&low), [], "on {driver}, the record of another process frees it");
        let process = stat_of(&low).starttime << 22 | low.pid as u64;
        record[..8].copy_from_slice(&process.to_le_bytes());
        release(&record);
        assert_eq!(lab.kernel(&low, 0).length, 1_000_000);
    }
}

/// The sample, as a record of `client`.
fn placement_of(client: &Program, boot: &str) -> Value {
    let text = String::from_utf8(sample(&format!("gpuprio.sock.state/{PLACED_PID}.json"))).unwrap();
    let text = text.replace(&format!("\"{PLACED_PID}\""), &format!("\"{}\"", client.pid));
    let mut file: Value = serde_json::from_str(&text).unwrap();
    let stat = stat_of(client);
    let exe = fs::metadata(format!("/proc/{}/exe", client.pid)).unwrap();
    file["birth"]["boot"] = boot.into();
    file["birth"]["start_time"] = stat.starttime.into();
    let image = &mut file["record"]["program"][0];
    image["layout"] = json!([stat.startcode, stat.startstack]);
    image["file"] = json!([exe.dev(), exe.ino()]);
    file
}

#[test]
fn a_process_keeps_its_program_and_its_ancestors_and_is_put_back() {
    let lab = Lab::bare("patched", &[]);
    let client = lab.enrol(&mut under_fifo(&lab.puppet_command(None), 40), false);
    let folder = beside_socket(&lab, "gpuprio.sock.state");
    fs::DirBuilder::new().mode(0o700).create(&folder).unwrap();
    let boot = procfs::sys::kernel::random::boot_id().unwrap();
    let file = placement_of(&client, &boot).to_string();
    fs::write(folder.join(format!("{}.json", client.pid)), file).unwrap();
    fs::write(folder.join("running"), boot).unwrap();

    // Neither rule fits the process as it really is.
    let of_program =
        rule("own", "exe = '/opt/robot/bin/detector', arg = '--left'", "priority = 70");
    let of_ancestor = rule(
        "launched",
        "script = '/opt/robot/launch.py', unit = 'robot.service', user = 0",
        "priority = 60\nchildren = true",
    );
    let lab = lab.serving(&(of_program + &of_ancestor));
    lab.await_process(&client, "has its rule", |process| process.priority == 70);
    lab.await_loss("crash", None);
    let before = Placement {
        class: "SCHED_BATCH".into(),
        priority: 0,
        reservation: None,
        nice: 5,
        cores: vec![1],
    };
    await_that("it is put back", || Placement::of(client.pid) == before);
    lab.reload(&of_ancestor);
    lab.await_process(&client, "has its ancestor's rule", |process| process.priority == 60);
}
