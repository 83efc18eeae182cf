//! The test of the package under systemd writes the orders of its programs by hand. It takes
//! long and runs seldom, so a change of their format is to show here.

use crate::lab::*;

#[test]
fn their_orders_make_a_task_launch_kernels_back_to_back() {
    let lab = Lab::bare("patched", &[]);
    let mut command = lab.command("bash");
    command
        .args(["-c", "source \"$0\" && orders_for hog 3 >orders && exec gpuprio task hog <orders"]);
    let hog = Program::spawn(command.arg(repository("packaging/machine/guest/programs.sh")));
    assert_eq!(lab.kernel(&hog, 2).length, 3_000_000);
}
