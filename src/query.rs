//! `dolmen query`.

use std::io::{self, IsTerminal, Read};
use std::path::PathBuf;

use anyhow::{Context, Result};

use crate::client::{self, Server};
use crate::{print, table};

#[derive(clap::Args)]
pub struct Options {
    /// A file with the query's JSON, or - for standard input
    file: PathBuf,
    /// How to print the answer [default: a table on a terminal, and JSON elsewhere]
    #[arg(long, value_enum)]
    format: Option<Format>,
    #[command(flatten)]
    server: Server,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Format {
    Table,
    Json,
}

pub fn run(Options { file, format, server }: &Options) -> Result<()> {
    let mut query = Vec::new();
    client::open(file)?.read_to_end(&mut query).with_context(|| format!("cannot read {}", file.display()))?;
    let request = server.agent()?.post(server.route(&["druid", "v2"])).content_type("application/json");
    let mut answer = server.body(request.send(&query))?;
    if format.map_or_else(|| io::stdout().is_terminal(), |format| format == Format::Table) {
        return print(table::render(&client::read_json(answer)?));
    }
    let mut buffer = vec![0; 64 << 10];
    loop {
        match answer.read(&mut buffer).context(client::BROKE_OFF)? {
            0 => return print("\n"),
            length => print(&buffer[..length])?,
        }
    }
}
