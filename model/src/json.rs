//! Reads Druid's JSON so that every error names the field that caused it.
//!
//! Druid's reader is lenient, and its clients rely on that: a null is an absent field, numbers and
//! booleans may come as strings, and unknown fields are ignored. This reader agrees, but for one
//! case. An unknown field that is a near miss of an absent known one (`filtr`, `Limit`) is refused,
//! because ignoring it would silently answer another question.

use std::cell::RefCell;
use std::fmt::Display;
use std::ops::RangeInclusive;
use std::rc::Rc;

use serde_json::{Map, Value};

use crate::{Invalid, invalid, number, text};

/// A JSON value and the path by which it was reached, such as `aggregations[1].fieldName`.
#[derive(Debug, Clone)]
pub struct Json<'a> {
    value: &'a Value,
    /// The list or object that holds it. Paths are spelt out for errors only, as a document may have
    /// very many values.
    parent: Option<(Rc<Json<'a>>, Step)>,
}

#[derive(Debug, Clone, Copy)]
enum Step {
    Index(usize),
    Field(&'static str),
}

impl<'a> Json<'a> {
    /// The top of a document.
    pub fn root(value: &'a Value) -> Self {
        Self { value, parent: None }
    }

    /// The value itself.
    pub fn value(&self) -> &'a Value {
        self.value
    }

    /// An error about this value.
    pub fn error(&self, cause: impl Display) -> Invalid {
        if self.parent.is_none() { invalid!("{cause}") } else { invalid!("{}: {cause}", self.path()) }
    }

    fn path(&self) -> String {
        match &self.parent {
            None => String::new(),
            Some((list, Step::Index(index))) => format!("{}[{index}]", list.path()),
            Some((object, Step::Field(name))) if object.parent.is_none() => (*name).into(),
            Some((object, Step::Field(name))) => format!("{}.{name}", object.path()),
        }
    }

    /// An error that says that this value names no supported `what`.
    pub fn unsupported(&self, what: &str, supported: &[&str]) -> Invalid {
        self.error(format_args!(
            "{} is not a supported {what}; use one of {}",
            self.shown(),
            supported.join(", ")
        ))
    }

    /// An error that says what should stand in this value's place.
    pub fn expected(&self, what: impl Display) -> Invalid {
        self.error(format_args!("expected {what}, found {}", self.shown()))
    }

    fn shown(&self) -> String {
        match self.value {
            Value::String(value) => text::quote(value),
            Value::Array(_) => "a list".into(),
            Value::Object(_) => "an object".into(),
            scalar => scalar.to_string(),
        }
    }

    /// Reads a string.
    pub fn text(&self) -> Result<&'a str, Invalid> {
        self.value.as_str().ok_or_else(|| self.expected("a string"))
    }

    /// Reads a string, number or boolean as text.
    pub fn scalar_text(&self) -> Result<String, Invalid> {
        match self.value {
            Value::String(value) => Ok(value.clone()),
            Value::Number(_) | Value::Bool(_) => Ok(self.value.to_string()),
            _ => Err(self.expected("a string, a number or a boolean")),
        }
    }

    /// Reads a string and parses it, putting the path before any error.
    pub fn parse<T>(&self, parse: impl FnOnce(&'a str) -> Result<T, Invalid>) -> Result<T, Invalid> {
        parse(self.text()?).map_err(|cause| self.error(cause))
    }

    /// Reads a string that is one of `choices`, in any letter case.
    pub fn choice<T: Copy>(&self, what: &str, choices: &[(&str, T)]) -> Result<T, Invalid> {
        let given = self.text()?;
        let found = choices.iter().find(|(name, _)| name.eq_ignore_ascii_case(given));
        found.map(|&(_, choice)| choice).ok_or_else(|| {
            let names: Vec<&str> = choices.iter().map(|&(name, _)| name).collect();
            self.unsupported(what, &names)
        })
    }

    /// Reads a boolean.
    pub fn boolean(&self) -> Result<bool, Invalid> {
        match self.value {
            Value::Bool(value) => Ok(*value),
            Value::String(value) if value.eq_ignore_ascii_case("true") => Ok(true),
            Value::String(value) if value.eq_ignore_ascii_case("false") => Ok(false),
            _ => Err(self.expected("true or false")),
        }
    }

    /// Reads a whole number within `range`.
    pub fn integer_in(&self, range: RangeInclusive<i64>) -> Result<i64, Invalid> {
        let integer = self.scalar_text().ok().and_then(|text| number::parse_exact_long(&text));
        integer.filter(|integer| range.contains(integer)).ok_or_else(|| match range.into_inner() {
            (i64::MIN, i64::MAX) => self.expected("a whole number"),
            (least, i64::MAX) => self.expected(format_args!("a whole number of at least {least}")),
            (least, most) => self.expected(format_args!("a whole number from {least} to {most}")),
        })
    }

    /// Reads a list.
    pub fn items(&self) -> Result<Vec<Json<'a>>, Invalid> {
        let items = self.value.as_array().ok_or_else(|| self.expected("a list"))?;
        let list = Rc::new(self.clone());
        let item = |(index, value)| Json { value, parent: Some((list.clone(), Step::Index(index))) };
        Ok(items.iter().enumerate().map(item).collect())
    }

    /// Reads each item of a list with `read`.
    pub fn list<T>(&self, read: impl FnMut(&Json<'a>) -> Result<T, Invalid>) -> Result<Vec<T>, Invalid> {
        self.items()?.iter().map(read).collect()
    }

    /// Reads an object with `read`, then refuses misspelt fields.
    pub fn object<T>(&self, read: impl FnOnce(&Fields<'a>) -> Result<T, Invalid>) -> Result<T, Invalid> {
        let fields = self.fields()?;
        let object = read(&fields)?;
        fields.refuse_misspellings()?;
        Ok(object)
    }

    /// Opens an object whose other keys are free, such as a query's context.
    pub fn fields(&self) -> Result<Fields<'a>, Invalid> {
        let map = self.value.as_object().ok_or_else(|| self.expected("an object"))?;
        Ok(Fields { map, object: Rc::new(self.clone()), asked: RefCell::default() })
    }
}

/// The fields of one object.
#[derive(Debug)]
pub struct Fields<'a> {
    map: &'a Map<String, Value>,
    object: Rc<Json<'a>>,
    asked: RefCell<Vec<&'static str>>,
}

impl<'a> Fields<'a> {
    /// A field that is present and not null.
    pub fn get(&self, name: &'static str) -> Option<Json<'a>> {
        self.asked.borrow_mut().push(name);
        self.map
            .get(name)
            .filter(|value| !value.is_null())
            .map(|value| Json { value, parent: Some((self.object.clone(), Step::Field(name))) })
    }

    /// A field that must be there.
    pub fn required(&self, name: &'static str) -> Result<Json<'a>, Invalid> {
        self.get(name).ok_or_else(|| self.error(format_args!("the field \"{name}\" is missing")))
    }

    /// Reads a field with `read` if it is there.
    pub fn optional<T>(
        &self,
        name: &'static str,
        read: impl FnOnce(&Json<'a>) -> Result<T, Invalid>,
    ) -> Result<Option<T>, Invalid> {
        self.get(name).as_ref().map(read).transpose()
    }

    /// A boolean field that is false when absent.
    pub fn flag(&self, name: &'static str) -> Result<bool, Invalid> {
        Ok(self.optional(name, Json::boolean)?.unwrap_or(false))
    }

    /// A list field that is empty when absent.
    pub fn list<T>(
        &self,
        name: &'static str,
        read: impl FnMut(&Json<'a>) -> Result<T, Invalid>,
    ) -> Result<Vec<T>, Invalid> {
        Ok(self.optional(name, |list| list.list(read))?.unwrap_or_default())
    }

    /// Refuses Druid fields that would change the result and are not supported. Clients often send
    /// them as `false`, `[]` or `{}`, which changes nothing and is accepted.
    pub fn refuse(&self, names: &[&'static str]) -> Result<(), Invalid> {
        let is_idle = |field: &Json<'_>| match field.value {
            Value::Array(items) => items.is_empty(),
            Value::Object(fields) => fields.is_empty(),
            _ => field.boolean() == Ok(false),
        };
        match names.iter().filter_map(|name| self.get(name)).find(|field| !is_idle(field)) {
            Some(field) => Err(field.error("this field is not supported here")),
            None => Ok(()),
        }
    }

    /// An error about the object as a whole.
    pub fn error(&self, cause: impl Display) -> Invalid {
        self.object.error(cause)
    }

    fn refuse_misspellings(&self) -> Result<(), Invalid> {
        let asked = self.asked.borrow();
        let unknown =
            self.map.iter().filter(|(name, value)| !value.is_null() && !asked.contains(&name.as_str()));
        for (name, _) in unknown {
            let is_near = |known: &str| {
                known.len() > 4
                    && name.len().abs_diff(known.len()) <= 1
                    && strsim::osa_distance(&name.to_lowercase(), &known.to_lowercase()) <= 1
            };
            if let Some(known) = asked.iter().find(|known| !self.map.contains_key(**known) && is_near(known))
            {
                return Err(self
                    .error(format_args!("unknown field {}; did you mean \"{known}\"?", text::quote(name))));
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn limits(value: Value) -> Result<Vec<Option<i64>>, String> {
        let limit =
            |item: &Json<'_>| item.object(|fields| fields.optional("limit", |limit| limit.integer_in(1..=9)));
        Json::root(&value).object(|fields| fields.list("items", limit)).map_err(|error| error.0)
    }

    #[test]
    fn is_as_lenient_as_druid() {
        let items = json!({"items": [{"limit": "3"}, {"limit": null}, {"limit": 2.0, "other": 1}]});
        assert_eq!(limits(items), Ok(vec![Some(3), None, Some(2)]));
    }

    #[test]
    fn errors_name_the_path() {
        let error = limits(json!({"items": [{}, {"limit": 0}]})).unwrap_err();
        assert_eq!(error, "items[1].limit: expected a whole number from 1 to 9, found 0");
    }

    #[test]
    fn refuses_a_near_miss() {
        let error = limits(json!({"items": [{"limti": 1}]})).unwrap_err();
        assert_eq!(error, r#"items[0]: unknown field "limti"; did you mean "limit"?"#);
    }
}
