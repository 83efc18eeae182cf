//! A child process that is spoken to line by line, and ended with its test.

use super::{PATIENCE, eventually};
use nix::sys::signal::{Signal, kill};
use std::io::{BufRead, BufReader, Read, Write};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::mpsc::{self, Receiver};
use std::sync::{Arc, Mutex};
use std::time::Duration;

pub struct Program {
    /// The process that uses the GPU, which a wrapper may have started.
    pub pid: i32,
    child: Child,
    lines: Receiver<String>,
    errors: Arc<Mutex<String>>,
    end: Signal,
}

fn follow(stream: impl Read + Send + 'static, mut each: impl FnMut(String) + Send + 'static) {
    let lines = BufReader::new(stream).split(b'\n').map_while(Result::ok);
    std::thread::spawn(move || lines.for_each(|line| each(String::from_utf8_lossy(&line).into())));
}

impl Program {
    pub fn spawn(command: &mut Command) -> Self {
        let command = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut child = command.spawn().unwrap_or_else(|error| panic!("{command:?}: {error}"));
        let (sender, lines) = mpsc::channel();
        let errors = Arc::<Mutex<String>>::default();
        follow(child.stdout.take().unwrap(), move |line| drop(sender.send(line)));
        let log = Arc::clone(&errors);
        follow(child.stderr.take().unwrap(), move |line| *log.lock().unwrap() += &(line + "\n"));
        Self { pid: child.id() as i32, child, lines, errors, end: Signal::SIGKILL }
    }

    /// It gets the time to clean up when it is dropped.
    pub fn gently(mut self) -> Self {
        self.end = Signal::SIGTERM;
        self
    }

    #[track_caller]
    pub fn line(&mut self) -> String {
        self.line_within(3 * PATIENCE)
    }

    #[track_caller]
    pub fn line_within(&mut self, time: Duration) -> String {
        self.lines.recv_timeout(time).expect("the program answers")
    }

    pub fn has_answered(&mut self) -> bool {
        self.lines.try_recv().is_ok()
    }

    pub fn send(&mut self, line: &str) {
        writeln!(self.child.stdin.as_mut().unwrap(), "{line}").unwrap();
    }

    #[track_caller]
    pub fn ask(&mut self, line: &str) -> i32 {
        self.send(line);
        self.line().parse().unwrap()
    }

    /// Each of the lines, which semicolons separate, must succeed.
    #[track_caller]
    pub fn obey(&mut self, lines: &str) {
        for line in lines.split("; ") {
            assert_eq!(self.ask(line), 0, "{line}");
        }
    }

    /// What [`Self::errors`] copies, for another thread to watch.
    pub fn error_log(&self) -> &Mutex<String> {
        &self.errors
    }

    pub fn errors(&self) -> String {
        self.errors.lock().unwrap().clone()
    }

    #[track_caller]
    pub fn await_error(&self, text: &str) {
        eventually(&format!("the log says {text:?}"), || {
            self.errors().contains(text).then_some(())
        });
    }

    pub fn signal(&self, signal: Signal) {
        kill(nix::unistd::Pid::from_raw(self.pid), signal).unwrap();
    }

    pub fn ended(&mut self) -> Option<ExitStatus> {
        self.child.try_wait().unwrap()
    }

    #[track_caller]
    pub fn wait(&mut self) -> ExitStatus {
        eventually("the program ends", || self.ended())
    }

    /// The numbers of its open descriptors.
    pub fn descriptors(&self) -> Vec<u32> {
        let entries = std::fs::read_dir(format!("/proc/{}/fd", self.pid)).unwrap().flatten();
        entries.map(|entry| entry.file_name().to_str().unwrap().parse().unwrap()).collect()
    }

    /// The ids of its threads that have this name.
    pub fn threads_named(&self, name: &str) -> Vec<i32> {
        let threads = procfs::process::Process::new(self.pid).unwrap().tasks().unwrap().flatten();
        let stats = threads.flat_map(|thread| thread.stat());
        stats.filter(|stat| stat.comm == name).map(|stat| stat.pid).collect()
    }

    /// The ids of its children.
    pub fn children(&self) -> Vec<i32> {
        let all =
            procfs::process::all_processes().unwrap().flatten().flat_map(|process| process.stat());
        all.filter(|stat| stat.ppid == self.pid).map(|stat| stat.pid).collect()
    }
}

impl Drop for Program {
    fn drop(&mut self) {
        if self.ended().is_none() {
            let _ = kill(nix::unistd::Pid::from_raw(self.child.id() as i32), self.end);
            let _ = self.child.wait();
        }
        if std::thread::panicking() && !self.errors().is_empty() {
            eprintln!("process {} said:\n{}", self.pid, self.errors());
        }
    }
}

/// Runs a command to its end, and gives its exit code, output and errors.
pub fn finish(command: &mut Command) -> (i32, String, String) {
    let output = command.output().unwrap_or_else(|error| panic!("{command:?}: {error}"));
    let text = |bytes| String::from_utf8_lossy(bytes).into_owned();
    (output.status.code().unwrap_or(-1), text(&output.stdout), text(&output.stderr))
}

#[track_caller]
pub fn succeed(command: &mut Command) -> String {
    let (code, output, errors) = finish(command);
    assert_eq!(code, 0, "{command:?}\n{output}{errors}");
    output
}
