//! Settings that come from `DOLMEN_*` variables and from a file.
//!
//! Both are turned into flags before the command line is parsed. So a flag of [`Options`] is all that a
//! setting needs, and it is read and checked in one way wherever it was given. A value may be a secret,
//! so no message here repeats one.

mod file;
mod variables;

use std::error::Error;
use std::ffi::OsString;
use std::path::PathBuf;

use anyhow::{Context, Result, anyhow};
use clap::error::{ContextKind, ErrorKind};
use clap::parser::ValueSource;
use clap::{Arg, Args, Command, Parser};
pub use variables::warn_of_strays;

use super::Options;
use crate::table::printable;

const CONFIG: &str = "config";
/// As clap has it, for flags that it cannot parse.
const USAGE_STATUS: i32 = 2;

/// The flag that names the file. It has done its work by the time that [`Options`] are made.
#[derive(Args)]
pub struct Flags {
    /// A TOML file of settings. Each flag is also a variable and a key, as --data-dir is DOLMEN_DATA_DIR and
    /// data-dir. A flag wins over a variable, and that over the file
    #[arg(id = CONFIG, long = CONFIG, value_name = "FILE")]
    _config: Option<PathBuf>,
}

/// What a variable or a line of the file says.
struct Given<'a> {
    flag: &'a Arg,
    /// The variable's name, or the file and the line.
    origin: String,
    value: Value,
}

enum Value {
    Switch(bool),
    /// One for each time that the flag would be given.
    Texts(Vec<OsString>),
}

/// The name of each setting that the command line did not give, and where it came from.
#[derive(Default)]
pub struct Origins(Vec<(String, String)>);

/// Like [`Parser::parse`], but `serve` also gets the settings of the variables and the file.
pub fn parse<C: Parser>() -> (C, Origins) {
    let mut arguments: Vec<_> = std::env::args_os().collect();
    let origins = match arguments.get(1).is_some_and(|word| word == "serve") {
        true => complete(&mut arguments).unwrap_or_else(|error| {
            eprintln!("error: {}", printable(&format!("{error:#}")));
            std::process::exit(USAGE_STATUS)
        }),
        false => Origins::default(),
    };
    let command = C::try_parse_from(arguments).unwrap_or_else(|error| {
        let _ = error.print();
        let message = error.to_string();
        let complaint = message.split("\nUsage:").next().filter(|_| error.use_stderr());
        if let Some(note) = complaint.and_then(|complaint| origins.note(complaint)) {
            eprintln!("note: {}", printable(&note));
        }
        std::process::exit(error.exit_code())
    });
    (command, origins)
}

/// Adds a flag for each setting that only a variable or the file gives.
fn complete(arguments: &mut Vec<OsString>) -> Result<Origins> {
    let serve = describe();
    // Mistakes are left to the real parse, and a call for help needs no settings.
    let Ok(typed) = serve.clone().ignore_errors(true).try_get_matches_from(&arguments[1..]) else {
        return Ok(Origins::default());
    };
    let is_typed = |flag: &&Arg| typed.value_source(flag.get_id().as_str()) == Some(ValueSource::CommandLine);
    let mut settled: Vec<&Arg> = settings(&serve).filter(is_typed).collect();
    let path = typed.get_one(CONFIG).cloned().or_else(|| variables::value(CONFIG).map(PathBuf::from));
    let in_file = path.map(|path| file::read(&path, &serve)).transpose()?;

    let (mut origins, mut added) = (Origins::default(), Vec::new());
    for mut layer in [variables::read(&serve)?, in_file.unwrap_or_default()] {
        layer.retain(|given| !settled.iter().any(|higher| overrides(&serve, higher, given.flag)));
        for Given { flag, origin, value } in layer {
            let name = name(flag);
            match value {
                Value::Switch(is_on) => added.extend(is_on.then(|| OsString::from(format!("--{name}")))),
                Value::Texts(texts) => {
                    for text in texts {
                        added.push(spell(flag, text).with_context(|| format!("{origin}: invalid {name}"))?);
                    }
                }
            }
            settled.push(flag);
            origins.0.push((name.into(), origin));
        }
    }
    // After `--` they would be no flags, and the error would show them.
    let end = arguments.iter().position(|word| word == "--").unwrap_or(arguments.len());
    arguments.splice(end..end, added);
    Ok(origins)
}

fn describe() -> Command {
    Options::augment_args(Command::new("serve"))
}

fn settings(serve: &Command) -> impl Iterator<Item = &Arg> {
    serve.get_arguments().filter(|flag| flag.get_long().is_some_and(|name| name != CONFIG))
}

fn name(flag: &Arg) -> &str {
    flag.get_long().unwrap_or_default()
}

/// A setting overrides its rivals too, or `--memcached` could not be tried on a file that has `cache-size`.
fn overrides(serve: &Command, higher: &Arg, lower: &Arg) -> bool {
    let excludes = |one, other| serve.get_arg_conflicts_with(one).contains(&other);
    higher == lower || excludes(higher, lower) || excludes(lower, higher)
}

/// The flag with a value, if its parser takes that. It is tried alone, so that the error can be ours.
fn spell(flag: &Arg, text: OsString) -> Result<OsString> {
    let mut word = OsString::from(format!("--{}=", name(flag)));
    word.push(text);
    let alone = Arg::new("value")
        .long(name(flag).to_owned())
        .value_parser(flag.get_value_parser().clone())
        .value_delimiter(flag.get_value_delimiter());
    let Err(error) = Command::new("serve").no_binary_name(true).arg(alone).try_get_matches_from([&word])
    else {
        return Ok(word);
    };
    let choices = error.get(ContextKind::ValidValue).map(ToString::to_string).filter(|it| !it.is_empty());
    Err(match (error.source(), choices) {
        (Some(cause), _) => anyhow!("{cause}"),
        (None, Some(choices)) => anyhow!("give one of {choices}"),
        (None, None) if error.kind() == ErrorKind::InvalidValue => anyhow!("it is empty"),
        (None, None) => anyhow!("{}", error.kind()),
    })
}

impl Origins {
    /// Errors speak of flags. This adds where those were set, if it was not on the command line.
    pub fn explain(&self, error: anyhow::Error) -> anyhow::Error {
        let message = format!("{error:#}");
        self.note(&message).map_or(error, |note| anyhow!("{message} ({note})"))
    }

    fn note(&self, message: &str) -> Option<String> {
        let words = message.split(|letter: char| !letter.is_alphanumeric() && letter != '-');
        let named: Vec<_> = words.filter_map(|word| word.strip_prefix("--")).collect();
        let known = self.0.iter().filter(|(name, _)| named.contains(&name.as_str()));
        let notes: Vec<_> = known.map(|(name, origin)| format!("--{name} comes from {origin}")).collect();
        (!notes.is_empty()).then(|| notes.join("; "))
    }
}
