//! `gpuprio trace`.

mod writer;

use crate::interrupt::Interrupt;
use crate::watch::{self, Batches};
use crate::{output, parse};
use anyhow::{Context, Result, ensure};
use gpuprio_lab::machine::is_emulated;
use std::fs::File;
use std::io::{self, IsTerminal, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::Duration;
pub use writer::{Clock, TraceWriter};

#[derive(clap::Args)]
pub struct Arguments {
    /// Write to this file [default: standard output]
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
    /// Stop after this long [default: at Ctrl-C]
    #[arg(long, value_name = "N", value_parser = parse::seconds, allow_negative_numbers = true)]
    seconds: Option<Duration>,
    /// The clock of the timestamps
    #[arg(long, value_enum, ignore_case = true, default_value = "boottime")]
    clock: Clock,
}

/// The trace is whole even if the daemon goes away. Returns that error, if so.
fn write_all(trace: &mut TraceWriter, batches: Batches) -> io::Result<Option<gpuprio_api::Error>> {
    trace.begin()?;
    let mut cut_short = None;
    for batch in batches {
        match batch {
            Ok(batch) => trace.add(batch)?,
            Err(error) => cut_short = Some(error),
        }
    }
    trace.finish()?;
    Ok(cut_short)
}

fn failure(path: Option<&Path>) -> String {
    path.map_or("cannot write the trace".into(), |path| format!("cannot write {path:?}"))
}

/// Without a path, or with `-`, it is the standard output.
pub fn open(path: Option<&Path>) -> Result<Box<dyn Write>> {
    if let Some(path) = path.filter(|path| path.as_os_str() != "-") {
        return Ok(Box::new(File::create(path).with_context(|| failure(Some(path)))?));
    }
    ensure!(!io::stdout().is_terminal(), "name a file with --output");
    Ok(Box::new(io::stdout()))
}

/// `None` if the reader has seen enough.
pub fn written<T>(result: io::Result<T>, path: Option<&Path>) -> Result<Option<T>> {
    match result {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(None),
        result => result.map(Some).with_context(|| failure(path)),
    }
}

pub fn main(arguments: &Arguments) -> Result<ExitCode> {
    let path = arguments.output.as_deref();
    let batches = watch::batches(arguments.seconds, Interrupt::catch()?)?;
    let mut trace = TraceWriter::new(open(path)?, arguments.clock, is_emulated());
    output::note(if arguments.seconds.is_some() { "tracing" } else { "tracing until Ctrl-C" });
    let Some(cut_short) = written(write_all(&mut trace, batches), path)? else {
        return Ok(ExitCode::SUCCESS);
    };
    output::note(format!("wrote {} events, and lost {}", trace.events, trace.lost));
    match cut_short {
        Some(error) => Err(error.into()),
        None => Ok(ExitCode::SUCCESS),
    }
}
