//! The `DOLMEN_*` variables.
//!
//! Other programs set such variables too: the client commands have some, and Kubernetes makes several for a
//! service named `dolmen`. So an unknown one is no error.

use std::env;
use std::ffi::OsString;

use anyhow::{Result, bail};
use clap::{Arg, Command};

use super::{Given, Value, describe, name, settings};

const PREFIX: &str = "DOLMEN_";
/// A name may have one slip for so many letters, and still be taken for a setting's.
const LETTERS_PER_SLIP: usize = 5;

fn variable(setting: &str) -> String {
    format!("{PREFIX}{}", setting.to_uppercase().replace('-', "_"))
}

/// An empty one counts as unset, as that is what a template makes of a missing value.
pub fn value(setting: &str) -> Option<OsString> {
    env::var_os(variable(setting)).filter(|text| !text.is_empty())
}

pub fn read(serve: &Command) -> Result<Vec<Given<'_>>> {
    settings(serve).filter_map(|flag| Some(interpret(flag, value(name(flag))?))).collect()
}

fn interpret(flag: &Arg, text: OsString) -> Result<Given<'_>> {
    let origin = variable(name(flag));
    let value = match text.to_ascii_lowercase().to_str() {
        _ if flag.get_action().takes_values() => Value::Texts(vec![text]),
        Some("true" | "1") => Value::Switch(true),
        Some("false" | "0") => Value::Switch(false),
        _ => bail!("{origin}: invalid {}: give true or false", name(flag)),
    };
    Ok(Given { flag, origin, value })
}

/// Logs each variable that was probably meant for a setting, and is not one.
pub fn warn_of_strays() {
    let known: Vec<_> = describe().get_arguments().map(|flag| variable(name(flag))).collect();
    let set = env::vars_os().filter_map(|(name, _)| name.into_string().ok());
    for stray in set.filter(|name| !known.contains(name)) {
        let capitals = stray.to_uppercase();
        let slips_max = capitals.strip_prefix(PREFIX).map(|rest| (rest.len() / LETTERS_PER_SLIP).max(1));
        let nearest = known.iter().map(|known| (strsim::osa_distance(&capitals, known), known)).min();
        if let Some((_, meant)) = nearest.filter(|(slips, _)| Some(*slips) <= slips_max) {
            tracing::warn!("{} is no setting, and is ignored; did you mean {meant}?", stray.escape_debug());
        }
    }
}
