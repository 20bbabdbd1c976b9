//! Passwords and the cluster's key, in files and at the terminal.

use std::fs::{self, OpenOptions};
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use dolmen_roles::ClusterKey;
use dolmen_roles::accounts::check_password;

#[derive(clap::Args)]
pub struct Keygen {
    /// The file to write. It must not exist yet
    #[arg(default_value = "cluster.key")]
    file: PathBuf,
}

pub fn keygen(Keygen { file }: &Keygen) -> Result<()> {
    let (key, name) = (ClusterKey::generate()?, file.display());
    let created = OpenOptions::new().write(true).create_new(true).mode(0o600).open(file);
    created
        .and_then(|mut file| file.write_all(key.as_bytes()).and_then(|()| file.sync_all()))
        .with_context(|| format!("cannot write {name}"))?;
    crate::print(format!("Wrote {name}. Copy it to every host for --cluster-key, and keep it secret.\n"))
}

/// The one line of a file, without what editors add around it.
pub fn read_password(path: &Path) -> Result<String> {
    let read = || {
        let text = String::from_utf8(fs::read(path)?).ok().context("save it as UTF-8")?;
        let password = text.trim_start_matches('\u{FEFF}').trim_end_matches(['\r', '\n']);
        ensure!(!password.contains('\n'), "it has more than one line");
        check_password(password)?;
        Ok(password.to_owned())
    };
    read().with_context(|| format!("cannot read a password from {}", path.display()))
}

/// Asks at the terminal. `otherwise` says what to do where there is none.
pub fn ask(prompt: &str, otherwise: &str) -> Result<String> {
    rpassword::prompt_password(prompt).with_context(|| format!("cannot ask for a password; {otherwise}"))
}
