//! `gpuprio trace`.

mod writer;

use crate::interrupt::Interrupt;
use crate::watch::{self, Batches};
use crate::{output, parse};
use anyhow::{Context, Result, ensure};
use gpuprio_lab::machine::is_emulated;
use std::fs::File;
use std::io::{self, IsTerminal, Write};
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;
use writer::{Clock, TraceWriter};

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

pub fn main(arguments: &Arguments) -> Result<ExitCode> {
    let path = arguments.output.as_ref().filter(|path| path.as_os_str() != "-");
    ensure!(path.is_some() || !io::stdout().is_terminal(), "name a file with --output");
    let batches = watch::batches(arguments.seconds, Interrupt::catch()?)?;
    let failure =
        || path.map_or("cannot write the trace".into(), |p| format!("cannot write {p:?}"));
    let file: Box<dyn Write> = match path {
        Some(path) => Box::new(File::create(path).with_context(failure)?),
        None => Box::new(io::stdout()),
    };
    let mut trace = TraceWriter::new(file, arguments.clock, is_emulated());
    output::note(if arguments.seconds.is_some() { "tracing" } else { "tracing until Ctrl-C" });
    let cut_short = match write_all(&mut trace, batches) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => return Ok(ExitCode::SUCCESS),
        written => written.with_context(failure)?,
    };
    output::note(format!("wrote {} events, and lost {}", trace.events, trace.lost));
    match cut_short {
        Some(error) => Err(error.into()),
        None => Ok(ExitCode::SUCCESS),
    }
}
