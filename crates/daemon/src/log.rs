//! The log, on standard error.

use nix::sys::stat::fstat;
use std::{env, fmt, io};
use tracing::{Event, Level, Subscriber};
use tracing_appender::non_blocking::{NonBlockingBuilder, WorkerGuard};
use tracing_subscriber::fmt::format::Writer;
use tracing_subscriber::fmt::{FmtContext, FormatEvent, FormatFields};
use tracing_subscriber::registry::LookupSpan;

/// A line as the journal reads it: a syslog level, and no time.
struct JournalFormat;

impl<S, N> FormatEvent<S, N> for JournalFormat
where
    S: Subscriber + for<'a> LookupSpan<'a>,
    N: for<'a> FormatFields<'a> + 'static,
{
    fn format_event(
        &self,
        context: &FmtContext<'_, S, N>,
        mut line: Writer<'_>,
        event: &Event<'_>,
    ) -> fmt::Result {
        let level = match *event.metadata().level() {
            Level::ERROR => 3,
            Level::WARN => 4,
            Level::INFO => 6,
            _ => 7,
        };
        write!(line, "<{level}>")?;
        context.format_fields(line.by_ref(), event)?;
        writeln!(line)
    }
}

fn goes_to_journal() -> bool {
    let own = fstat(io::stderr()).map(|file| format!("{}:{}", file.st_dev, file.st_ino));
    own.is_ok_and(|own| env::var("JOURNAL_STREAM") == Ok(own))
}

fn wanted_level() -> Level {
    match env::var("GPUPRIO_LOG").as_deref() {
        // To the interposer, which reads the same variable, 1 just means "on".
        Err(_) | Ok("1") => Level::INFO,
        Ok(word) => word.parse().unwrap_or(Level::INFO),
    }
}

/// Dropping the result writes what is left. A log that nobody reads loses
/// lines rather than block the daemon.
pub fn start() -> WorkerGuard {
    let (writer, flush) =
        NonBlockingBuilder::default().buffered_lines_limit(1024).finish(io::stderr());
    let log = tracing_subscriber::fmt().with_writer(writer).with_max_level(wanted_level());
    if goes_to_journal() {
        log.event_format(JournalFormat).init()
    } else {
        log.with_target(false).init()
    }
    flush
}

/// Says why the process ends, whatever the level, and even if nobody reads it.
pub fn last_words(program: &str, why: impl fmt::Display) {
    let level = if goes_to_journal() { "<3>" } else { "" };
    let _ =
        io::Write::write_all(&mut io::stderr(), format!("{level}{program}: {why}\n").as_bytes());
}
