//! A node's log: a line for each entry, on standard error.

use std::fmt::Write as _;
use std::io::{self, Write};

use tracing::Level;
use tracing_subscriber::filter::{LevelFilter, Targets};
use tracing_subscriber::prelude::*;

use super::monitoring::MONITORING;

#[derive(clap::Args)]
#[group(id = "logs")]
pub struct Options {
    /// How the log is written
    #[arg(long, value_name = "FORMAT", default_value = "text", help_heading = MONITORING)]
    log_format: Format,
    /// The least that is logged
    #[arg(long, value_name = "LEVEL", default_value = "info", help_heading = MONITORING)]
    log_level: Least,
}

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
enum Format {
    Text,
    Json,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Least {
    Error,
    Warn,
    Info,
    Debug,
}

/// The log, once it has been set up.
pub struct Log(Format);

impl Options {
    pub fn start(&self) -> Log {
        let level = match self.log_level {
            Least::Error => Level::ERROR,
            Least::Warn => Level::WARN,
            Least::Info => Level::INFO,
            Least::Debug => Level::DEBUG,
        };
        // Raft reports every message to a node that is down. The roles tell of that once, and of any fault.
        // Other libraries stay at errors whatever the level, as they may show what a request holds.
        let levels = Targets::new()
            .with_target("dolmen", level)
            .with_target("openraft", LevelFilter::OFF)
            .with_default(Level::ERROR);
        let lines = tracing_subscriber::fmt::layer().with_writer(Entry::default);
        let lines = match self.log_format {
            Format::Text => lines.boxed(),
            Format::Json => {
                std::panic::set_hook(Box::new(|panic| tracing::error!("{panic}")));
                lines.json().flatten_event(true).with_current_span(false).with_span_list(false).boxed()
            }
        };
        tracing_subscriber::registry().with(lines).with(levels).init();
        Log(self.log_format)
    }
}

impl Log {
    /// Why a node has ended is what its log is read for, so in a log of JSON that is JSON too.
    pub fn end(self, outcome: anyhow::Result<()>) -> anyhow::Result<()> {
        if let (Err(error), Format::Json) = (&outcome, self.0) {
            tracing::error!(error = format!("{error:#}"), "the node has failed");
            std::process::exit(1);
        }
        outcome
    }
}

/// Collects one entry, and writes it as one line, whatever text of a user's it holds.
#[derive(Default)]
struct Entry(Vec<u8>);

impl Write for Entry {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Drop for Entry {
    fn drop(&mut self) {
        // A node serves whether or not anyone reads its log.
        let _ = io::stderr().write_all(one_line(&String::from_utf8_lossy(&self.0)).as_bytes());
    }
}

/// The escapes are JSON's, so they suit both formats.
fn one_line(entry: &str) -> String {
    let mut line = String::with_capacity(entry.len());
    for letter in entry.strip_suffix('\n').unwrap_or(entry).chars() {
        // These end a line for some readers, or change the direction of what follows.
        match letter.is_control() || matches!(letter, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}') {
            true => _ = write!(line, "\\u{:04x}", u32::from(letter)),
            false => line.push(letter),
        }
    }
    line + "\n"
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_last_line_break_stays() {
        assert_eq!(one_line("a\r\nb\u{1b}\u{85}\u{2028}é\n"), "a\\u000d\\u000ab\\u001b\\u0085\\u2028é\n");
    }
}
