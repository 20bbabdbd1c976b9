//! The TOML file, whose keys are the names of flags.

use std::ffi::OsString;
use std::fs::File;
use std::io::Read;
use std::path::Path;

use anyhow::{Context, Result, anyhow, bail, ensure};
use clap::{Arg, ArgAction, Command};
use toml::de::{DeTable, DeValue};

use super::{CONFIG, Given, Value, name, settings};

const BYTES_MAX: usize = 1 << 20;

pub fn read<'a>(path: &Path, serve: &'a Command) -> Result<Vec<Given<'a>>> {
    let text = read_text(path).with_context(|| format!("cannot read the settings in {}", path.display()))?;
    let place = |offset: usize| {
        let line = 1 + text.bytes().take(offset).filter(|&byte| byte == b'\n').count();
        format!("{}, line {line}", path.display())
    };
    // The parser's own display of an error would show the line.
    let table = DeTable::parse(&text).map_err(|error| {
        let place = error.span().map_or_else(|| path.display().to_string(), |span| place(span.start));
        anyhow!("{place}: this is not TOML: {}", error.message())
    })?;
    let mut entries: Vec<_> = table.get_ref().iter().collect();
    entries.sort_by_key(|(key, _)| key.span().start);
    let mut given = Vec::new();
    for (key, value) in entries {
        let (origin, key, value) = (place(key.span().start), key.get_ref(), value.get_ref());
        let flag = find(serve, key, value).with_context(|| origin.clone())?;
        let value = interpret(flag, value).with_context(|| format!("{origin}: invalid {key}"))?;
        given.push(Given { flag, origin, value });
    }
    Ok(given)
}

fn read_text(path: &Path) -> Result<String> {
    let mut bytes = Vec::new();
    File::open(path)?.take(BYTES_MAX as u64 + 1).read_to_end(&mut bytes)?;
    ensure!(bytes.len() <= BYTES_MAX, "it is longer than {} MiB", BYTES_MAX >> 20);
    Ok(String::from_utf8(bytes)?)
}

fn find<'a>(serve: &'a Command, key: &str, value: &DeValue<'_>) -> Result<&'a Arg> {
    ensure!(!value.is_table(), "{key:?} is a section, and settings have none");
    ensure!(key != CONFIG, "one file cannot name another");
    settings(serve).find(|flag| name(flag) == key).ok_or_else(|| {
        let likeness = |known: &str| strsim::jaro_winkler(&key.to_lowercase(), known);
        let nearest =
            settings(serve).map(name).max_by(|one, other| likeness(one).total_cmp(&likeness(other)));
        anyhow!("unknown setting {key:?}; the nearest is {:?}", nearest.unwrap_or_default())
    })
}

fn interpret(flag: &Arg, value: &DeValue<'_>) -> Result<Value> {
    let texts = match (flag.get_action(), value) {
        (action, _) if !action.takes_values() => {
            return value.as_bool().map(Value::Switch).context("give true or false, without quotes");
        }
        (ArgAction::Append, DeValue::Array(items)) => {
            let texts = items.iter().map(|item| scalar(item.get_ref())).collect::<Result<Vec<_>>>()?;
            if let Some(mark) = flag.get_value_delimiter() {
                ensure!(!texts.iter().any(|text| text.contains(mark)), "an item cannot hold {mark:?}");
            }
            texts
        }
        (_, value) => vec![scalar(value)?],
    };
    Ok(Value::Texts(texts.into_iter().map(OsString::from).collect()))
}

fn scalar(value: &DeValue<'_>) -> Result<String> {
    Ok(match value {
        DeValue::String(text) => text.to_string(),
        DeValue::Integer(number) => i128::from_str_radix(number.as_str(), number.radix())?.to_string(),
        DeValue::Float(number) => number.as_str().into(),
        other => bail!("give a string or a number, not this {}", other.type_str()),
    })
}
