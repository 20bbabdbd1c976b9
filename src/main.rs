//! The `dolmen` binary: the server, and the clients of its HTTP API.

mod backup;
mod client;
mod cluster;
mod completions;
mod load;
mod query;
mod rescue;
mod restore;
mod secret;
mod serve;
mod table;
mod users;

use std::io;
use std::process::ExitCode;

use clap::Parser;

/// A real-time analytics store that speaks Apache Druid's native JSON API.
#[derive(Parser)]
#[command(version)]
enum Command {
    /// Run a node
    Serve(Box<serve::Options>),
    /// Load JSON, CSV, TSV or Parquet files, compressed or not, into a data source
    Load(Box<load::Options>),
    /// Run a Druid native query from a file
    Query(query::Options),
    /// Copy a running cluster's data to a directory or a bucket
    Backup(backup::Options),
    /// Make a new cluster from a backup, or from deep storage
    Restore(restore::Options),
    /// Look at a running cluster, or change it
    #[command(subcommand)]
    Cluster(cluster::Command),
    /// Write the key that lets nodes into a cluster
    Keygen(secret::Keygen),
    /// Show, make and change users
    #[command(subcommand)]
    User(users::UserCommand),
    /// Make and revoke tokens, which programs give in place of a password
    #[command(subcommand)]
    Token(users::TokenCommand),
    /// Print a shell's completions for this program
    Completions(completions::Options),
}

fn main() -> ExitCode {
    let (command, origins) = serve::settings::parse();
    let outcome = match command {
        Command::Serve(options) => serve::run(*options, &origins),
        Command::Load(options) => load::run(&options),
        Command::Query(options) => query::run(&options),
        Command::Backup(options) => backup::run(options),
        Command::Restore(options) => restore::run(options),
        Command::Cluster(command) => cluster::run(&command),
        Command::Keygen(options) => secret::keygen(&options),
        Command::User(command) => users::run_user(&command),
        Command::Token(command) => users::run_token(&command),
        Command::Completions(options) => completions::run(&options),
    };
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        // Whatever reads the output, such as `head`, has all that it wants.
        Err(error) if error.is::<OutputClosed>() => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {}", table::printable(&format!("{error:#}")));
            ExitCode::FAILURE
        }
    }
}

#[derive(Debug)]
struct OutputClosed;

impl std::fmt::Display for OutputClosed {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str("the output was closed")
    }
}

/// Writes to standard output without the panic that `print!` has for a closed pipe.
fn print(bytes: impl AsRef<[u8]>) -> anyhow::Result<()> {
    use io::Write;
    let mut output = io::stdout().lock();
    output.write_all(bytes.as_ref()).and_then(|()| output.flush()).map_err(|cause| match cause.kind() {
        io::ErrorKind::BrokenPipe => anyhow::Error::msg(OutputClosed),
        _ => anyhow::Error::new(cause).context("cannot write the output"),
    })
}

#[cfg(test)]
mod tests {
    #[test]
    fn every_commands_flags_are_consistent() {
        <super::Command as clap::CommandFactory>::command().debug_assert();
    }
}
