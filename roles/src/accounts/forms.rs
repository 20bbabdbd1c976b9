//! Users, rights and tokens in JSON, and what they may hold.

use std::time::Duration;

use dolmen_metadata::{Right, Rights};
use dolmen_model::json::{Fields, Json};
use dolmen_model::text::quote;
use dolmen_model::{Invalid, check_data_source_name, invalid};
use serde_json::{Value, json};

use crate::admin::rules::DEFAULT_NAME;

const NAME_BYTES_MAX: usize = 128;
const PASSWORD_LETTERS_MIN: usize = 8;
const PASSWORD_BYTES_MAX: usize = 1024;
const DATA_SOURCES_MAX: usize = 1000;
const LABEL_BYTES_MAX: usize = 128;
const LIFE_SECONDS_MAX: i64 = 100 * 366 * 86_400;

/// What is to be set of a user.
#[non_exhaustive]
pub struct UserForm {
    /// Its new password.
    pub password: Option<String>,
    /// All its new rights.
    pub rights: Option<Rights>,
}

impl UserForm {
    /// Reads `{"password": …, "rights": …}`. An error never repeats the password.
    pub fn from_json(form: &Value) -> Result<Self, Invalid> {
        if !form.is_object() {
            return Err(invalid!("give an object with a password, rights or both"));
        }
        exactly(&Json::root(form), &["password", "rights"], |fields| {
            let read_password = |given: Json<'_>| {
                let text = given.value().as_str().ok_or_else(|| invalid!("password: give a string"))?;
                check_password(text).map(|()| text.to_owned())
            };
            Ok(Self {
                password: fields.get("password").map(read_password).transpose()?,
                rights: fields.get("rights").map(|rights| read_rights(&rights)).transpose()?,
            })
        })
    }
}

/// A token that is asked for.
#[non_exhaustive]
pub struct TokenForm {
    /// What it is for.
    pub label: String,
    /// How long it works, if not for ever.
    pub life: Option<Duration>,
}

impl TokenForm {
    /// Reads `{"label": …, "expiresInSeconds": …}`.
    pub fn from_json(form: &Value) -> Result<Self, Invalid> {
        exactly(&Json::root(form), &["label", "expiresInSeconds"], |fields| {
            let label = fields.get("label").map(|label| label.text().map(str::to_owned)).transpose()?;
            let label = label.unwrap_or_default();
            if label.len() > LABEL_BYTES_MAX {
                return Err(invalid!("label: give at most {LABEL_BYTES_MAX} bytes"));
            }
            let seconds = fields.get("expiresInSeconds").map(|it| it.integer_in(1..=LIFE_SECONDS_MAX));
            Ok(Self { label, life: seconds.transpose()?.map(|seconds| Duration::from_secs(seconds as u64)) })
        })
    }
}

/// A key that was passed over could leave a token without its end, or a user with its old rights.
fn exactly<'a, T>(
    object: &Json<'a>,
    keys: &[&str],
    read: impl FnOnce(&Fields<'a>) -> Result<T, Invalid>,
) -> Result<T, Invalid> {
    let mut given = object.value().as_object().into_iter().flat_map(|object| object.keys());
    match given.find(|key| !keys.contains(&key.as_str())) {
        Some(key) => Err(object.error(format_args!("{} is not one of {}", quote(key), keys.join(" and ")))),
        None => object.object(read),
    }
}

fn read_rights(rights: &Json<'_>) -> Result<Rights, Invalid> {
    let read = |right: &Json<'_>| right.choice("right", &Right::ALL.map(|right| (right.name(), right)));
    exactly(rights, &["all", "dataSources"], |fields| {
        let mut rights =
            Rights { all: fields.get("all").map(|all| read(&all)).transpose()?, ..Rights::default() };
        let Some(named) = fields.get("dataSources") else { return Ok(rights) };
        let entries = named.value().as_object().filter(|entries| entries.len() <= DATA_SOURCES_MAX);
        let expected = || named.expected(format_args!("rights by name, at most {DATA_SOURCES_MAX}"));
        for (name, right) in entries.ok_or_else(expected)? {
            check_data_source_name(name)?;
            if name == "*" {
                return Err(invalid!("dataSources: give a right on all data sources as `all`, not under *"));
            }
            if name == DEFAULT_NAME {
                return Err(invalid!(
                    "{DEFAULT_NAME} names the rules of all data sources, so it takes no right"
                ));
            }
            let right = read(&Json::root(right)).map_err(|cause| invalid!("{}: {cause}", quote(name)))?;
            rights.data_sources.insert(name.as_str().into(), right);
        }
        Ok(rights)
    })
}

/// The form in which a [`UserForm`] takes them.
pub fn rights_to_json(rights: &Rights) -> Value {
    let named = rights.data_sources.iter().map(|(name, right)| (&**name, right.name()));
    json!({"all": rights.all.map(Right::name), "dataSources": Value::from_iter(named)})
}

/// HTTP Basic ends a name at its first colon, and a name is part of paths.
pub fn check_name(name: &str) -> Result<(), Invalid> {
    let is_plain = |letter: char| letter.is_alphanumeric() || "._-@+".contains(letter);
    match name.len() <= NAME_BYTES_MAX
        && name.starts_with(char::is_alphanumeric)
        && name.chars().all(is_plain)
    {
        true => Ok(()),
        false => Err(invalid!(
            "{} cannot name a user: begin with a letter or a digit, go on with those or . _ - @ +, and \
             keep within {NAME_BYTES_MAX} bytes",
            quote(name)
        )),
    }
}

/// Refuses a password that is too short or too long.
pub fn check_password(password: &str) -> Result<(), Invalid> {
    match password.chars().count() >= PASSWORD_LETTERS_MIN && password.len() <= PASSWORD_BYTES_MAX {
        true => Ok(()),
        false => Err(invalid!(
            "a password needs at least {PASSWORD_LETTERS_MIN} characters, and at most {PASSWORD_BYTES_MAX} bytes"
        )),
    }
}
