//! `dolmen completions`.

use anyhow::Result;
use clap::CommandFactory;
use clap_complete::Shell;

#[derive(clap::Args)]
pub struct Options {
    /// The shell that will read them
    shell: Shell,
}

pub fn run(options: &Options) -> Result<()> {
    // The generator panics if it cannot write, as to a closed pipe.
    let mut script = Vec::new();
    clap_complete::generate(options.shell, &mut crate::Command::command(), "dolmen", &mut script);
    crate::print(script)
}
