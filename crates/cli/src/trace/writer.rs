//! The Trace Event Format, which Perfetto opens.

use gpuprio_linux::clock;
use gpuprio_protocol::Plain;
use gpuprio_protocol::follow::{Batch, Span};
use serde_json::{Value, json};
use std::collections::BTreeMap;
use std::io::{self, BufWriter, Write};

/// Rows get ids above any real thread's, so that they do not mix with a system trace.
const ROW_STEP: i32 = 1 << 22;
/// The process that holds the driver's calls.
const DRIVER: i32 = ROW_STEP;

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum Clock {
    /// The clock of Perfetto's system traces
    Boottime,
    /// That of `perf -k mono`, and of ftrace's `mono`
    Monotonic,
}

impl Clock {
    fn name(self) -> &'static str {
        match self {
            Self::Boottime => "CLOCK_BOOTTIME",
            Self::Monotonic => "CLOCK_MONOTONIC",
        }
    }

    /// How far it is ahead of the daemon's clock.
    fn offset(self) -> u64 {
        match self {
            Self::Boottime => clock::nanos(clock::time_suspended()),
            Self::Monotonic => 0,
        }
    }
}

pub struct TraceWriter {
    file: BufWriter<Box<dyn Write>>,
    clock: Clock,
    /// What is added to the daemon's times.
    offset: u64,
    is_emulated: bool,
    names: BTreeMap<i32, String>,
    /// The last batch. What is open in it is written when the trace ends.
    last: Batch,
    pub events: u64,
    pub lost: u64,
}

impl TraceWriter {
    pub fn new(file: Box<dyn Write>, clock: Clock, is_emulated: bool) -> Self {
        Self {
            file: BufWriter::new(file),
            clock,
            offset: clock.offset(),
            is_emulated,
            names: BTreeMap::new(),
            last: Batch::default(),
            events: 0,
            lost: 0,
        }
    }

    fn event(&mut self, event: &Value) -> io::Result<()> {
        let before = if self.events == 0 { "{\"traceEvents\":[" } else { "," };
        self.events += 1;
        write!(self.file, "{before}\n{event}")
    }

    fn micros(&self, time: u64) -> f64 {
        time.saturating_add(self.offset) as f64 / 1e3
    }

    fn name(&mut self, pid: i32, name: &str, rows: &[&str]) -> io::Result<()> {
        let name = Plain(name).to_string();
        if self.names.get(&pid) == Some(&name) {
            return Ok(());
        }
        self.names.insert(pid, name.clone());
        let args = json!({"name": name});
        self.event(&json!({"ph": "M", "name": "process_name", "pid": pid, "args": args}))?;
        for (name, row) in rows.iter().zip(1..) {
            let tid = pid + row * ROW_STEP;
            let args = json!({"name": name});
            self.event(
                &json!({"ph": "M", "name": "thread_name", "pid": pid, "tid": tid, "args": args}),
            )?;
        }
        Ok(())
    }

    fn slice(
        &mut self,
        pid: i32,
        row: i32,
        name: &str,
        span: &Span,
        args: Value,
    ) -> io::Result<()> {
        self.event(&json!({
            "ph": "X", "cat": "gpuprio", "name": name, "pid": pid, "tid": pid + row * ROW_STEP,
            "ts": self.micros(span.start), "dur": span.length() as f64 / 1e3, "args": args,
        }))
    }

    fn spans(&mut self, batch: &Batch, open: bool) -> io::Result<()> {
        for track in &batch.tracks {
            self.name(track.pid, &track.name, &["GPU segments", "GPU parking"])?;
            for span in track.segments.iter().filter(|span| span.open == open) {
                let args = json!({
                    "priority": track.priority, "launches": span.launches,
                    "explicit": span.explicit, "unfinished": open,
                });
                self.slice(track.pid, 1, "segment", span, args)?;
            }
            for span in track.parked.iter().filter(|span| span.open == open) {
                self.slice(track.pid, 2, "parked", span, json!({"unfinished": open}))?;
            }
        }
        Ok(())
    }

    pub fn begin(&mut self) -> io::Result<()> {
        let driver = if self.is_emulated { "GPU driver (emulated)" } else { "GPU driver" };
        self.name(DRIVER, driver, &["calls"])
    }

    pub fn add(&mut self, batch: Batch) -> io::Result<()> {
        self.spans(&batch, false)?;
        for call in &batch.calls {
            self.slice(DRIVER, 1, "runlist update", call, json!({"failed": call.failed}))?;
        }
        if batch.lost > 0 {
            self.lost = self.lost.saturating_add(batch.lost);
            self.event(&json!({
                "ph": "C", "name": "lost events", "pid": DRIVER,
                "ts": self.micros(batch.time), "args": {"count": self.lost},
            }))?;
        }
        self.last = batch;
        self.file.flush()
    }

    pub fn finish(&mut self) -> io::Result<()> {
        let last = std::mem::take(&mut self.last);
        self.spans(&last, true)?;
        let about = json!({
            "clock": self.clock.name(), "lost_events": self.lost, "emulated": self.is_emulated,
        });
        writeln!(self.file, "\n],\"displayTimeUnit\":\"ms\",\"metadata\":{about}}}")?;
        self.file.flush()
    }
}
