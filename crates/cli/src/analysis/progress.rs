//! How far a long command has got, on standard error.

use crate::output;
use anyhow::Result;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use std::sync::Mutex;
use std::time::{Duration, Instant};

/// How often a line is written where there is no terminal.
const LINE_INTERVAL: Duration = Duration::from_secs(2);

/// A bar, if standard error is a terminal.
pub fn bar(length: u64, unit: &str) -> Result<ProgressBar> {
    let template = format!("{{msg}} {{wide_bar}} {{human_pos}}/{{human_len}} {unit}, {{eta}} left");
    let bar = ProgressBar::new(length).with_style(ProgressStyle::with_template(&template)?);
    Ok(bar.with_finish(ProgressFinish::AndClear))
}

/// Such a bar, or else a line now and then.
pub struct Progress {
    bar: ProgressBar,
    unit: &'static str,
    last_line: Mutex<Instant>,
}

impl Progress {
    pub fn new(length: u64, unit: &'static str) -> Result<Self> {
        Ok(Self { bar: bar(length, unit)?, unit, last_line: Instant::now().into() })
    }

    pub fn advance(&self) {
        self.bar.inc(1);
        if let Ok(mut last_line) = self.last_line.try_lock()
            && last_line.elapsed() >= LINE_INTERVAL
            && self.bar.is_hidden()
        {
            *last_line = Instant::now();
            let length = self.bar.length().unwrap_or_default();
            output::note(format!("{} of at most {length} {}", self.bar.position(), self.unit));
        }
    }
}
