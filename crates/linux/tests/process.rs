//! Real child processes, as procfs shows them.

use gpuprio_linux::{Class, Cores, Error, Pid, Process, Scheduling, ThreadId, UserId};
use std::io::{BufRead, BufReader};
use std::process::{Child, Command, Stdio};

/// A shell that waits for its input to end.
fn shell(args: &[&str]) -> (Child, Process) {
    let mut command = Command::new("sh");
    command.args(["-c", "echo; read line"]).args(args);
    let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    BufReader::new(child.stdout.as_mut().unwrap()).read_line(&mut String::new()).unwrap();
    let process = Process::open(Pid(child.id() as i32)).unwrap();
    (child, process)
}

#[test]
fn a_process_shows_its_program_owner_and_descriptors() {
    let (mut child, process) = shell(&["", "two words"]);
    let identity = process.identity().unwrap();
    assert_eq!(identity.exe, Some(std::fs::canonicalize("/bin/sh").unwrap()));
    assert_eq!(identity.args, ["-c", "echo; read line", "", "two words"]);
    assert_eq!(UserId(identity.uid), UserId::current());

    let thread = process.living_thread().unwrap();
    assert_eq!(thread.stat().unwrap().parent, Process::current().unwrap().pid());
    assert_eq!(thread.real_time_limit().unwrap(), gpuprio_linux::real_time_limit());
    assert!(thread.descriptors().unwrap().starts_with(&[0, 1, 2]));
    assert!(thread.descriptor_target(0).unwrap().unwrap().to_str().unwrap().starts_with("pipe:"));
    assert_eq!(thread.descriptor_target(999).unwrap(), None);
    child.wait().unwrap();
}

#[test]
fn a_process_that_has_ended_is_told_from_a_thread_that_has() {
    let (mut child, process) = shell(&[]);
    assert!(matches!(process.thread(ThreadId::current()).stat(), Err(Error::ThreadEnded)));
    child.wait().unwrap();
    assert!(matches!(process.identity(), Err(Error::ProcessEnded)));
    assert!(matches!(Process::open(process.pid()), Err(Error::ProcessEnded)));
}

#[test]
fn scheduling_and_cores_read_back_as_they_were_set() {
    let (mut child, process) = shell(&[]);
    let thread = process.main_thread().id();
    let wanted = Scheduling::of(thread).unwrap().not_inherited();
    wanted.apply(thread).unwrap();
    assert_eq!(Scheduling::of(thread), Ok(wanted));
    assert!(wanted.class() == Class::Normal && !wanted.is_inherited());

    let last = Cores::of(thread).unwrap().iter().last().unwrap();
    gpuprio_linux::pin_to(thread, last).unwrap();
    assert_eq!(Cores::of(thread), Ok(Cores::from_iter([last])));
    child.wait().unwrap();
}
