//! Druid's `flattenSpec`: fields that are taken from within a JSON record.
//!
//! The record is parsed as any other first, which checks its syntax and finds its top-level fields. The
//! paths then walk its text, and their values are laid over those fields.

mod parse;
mod path;
mod raw;

use std::collections::HashSet;

use dolmen_model::Invalid;
use dolmen_model::json::{Fields, Json};
use dolmen_model::text::quote;
use foldhash::HashMap;
use path::{Path, Search, Step, Yield};

use super::{COLUMNS_MAX, Fault, Key, Keys, NAME_BYTES_MAX, Record, Value};

/// How many times each path may read a record, beyond a first allowance.
const PASSES_PER_PATH: usize = 64;
const FREE_BYTES: usize = 1 << 20;

/// A compiled `flattenSpec`.
#[derive(Debug)]
pub struct Flattening {
    fields: Vec<(String, Path)>,
    /// Whether the flat fields at the top of a record may become columns without being named.
    discovers: bool,
}

impl Flattening {
    /// Reads the field `flattenSpec`, unless it asks for nothing.
    pub fn from_parent(parent: &Fields<'_>) -> Result<Option<Self>, Invalid> {
        let spec = parent.optional("flattenSpec", |spec| spec.object(Self::from_fields))?;
        Ok(spec.filter(|spec| !spec.fields.is_empty() || !spec.discovers))
    }

    fn from_fields(spec: &Fields<'_>) -> Result<Self, Invalid> {
        let mut names = HashSet::new();
        let fields = spec.list("fields", |json| match read_field(json)? {
            (name, _) if !(1..=NAME_BYTES_MAX).contains(&name.len()) => {
                Err(json.error(format_args!("its name must have 1 to {NAME_BYTES_MAX} bytes")))
            }
            (name, _) if !names.insert(name) => {
                Err(json.error(format_args!("{} names two fields", quote(name))))
            }
            _ if names.len() > COLUMNS_MAX => {
                Err(json.error(format_args!("the limit is {COLUMNS_MAX} fields")))
            }
            (name, path) => Ok((name.into(), path)),
        })?;
        Ok(Self { fields, discovers: spec.optional("useFieldDiscovery", Json::boolean)?.unwrap_or(true) })
    }

    /// Whether some path may lead into this top-level field.
    pub fn reads(&self, name: &str) -> bool {
        self.fields.iter().any(|(_, path)| root_of(path).is_none_or(|root| root == name))
    }
}

fn read_field<'a>(json: &Json<'a>) -> Result<(&'a str, Path), Invalid> {
    const KINDS: [&str; 4] = ["root", "path", "jq", "tree"];
    let tree = |names: Vec<&str>| Path {
        steps: names.into_iter().map(|name| Step::Member(name.into())).collect(),
        yields: Yield::First,
    };
    if let Some(name) = json.value().as_str() {
        return Ok((name, tree(vec![name])));
    }
    json.object(|field| {
        let name = field.required("name")?.text()?;
        let kind = field.optional("type", |kind| kind.choice("field type", &KINDS.map(|it| (it, it))))?;
        let path = match kind {
            Some("path") => field.required("expr")?.parse(parse::json_path)?,
            Some("jq") => field.required("expr")?.parse(parse::jq)?,
            Some("tree") => match field.required("nodes")?.list(Json::text)? {
                nodes if (1..=parse::STEPS_MAX).contains(&nodes.len()) => tree(nodes),
                _ => return Err(field.error(format_args!("nodes must have 1 to {} names", parse::STEPS_MAX))),
            },
            Some(_) => {
                tree(vec![field.optional("expr", Json::text)?.filter(|it| !it.is_empty()).unwrap_or(name)])
            }
            // Without its type, a path would be taken for a name and find nothing.
            None if field.get("expr").or(field.get("nodes")).is_some() => {
                return Err(field.error("the field \"type\" is missing"));
            }
            None => tree(vec![name]),
        };
        Ok((name, path))
    })
}

fn root_of(path: &Path) -> Option<&str> {
    if let Some(Step::Member(name)) = path.steps.first() { Some(name) } else { None }
}

/// Applies a spec to the records of one parser.
pub struct Flattener<'f> {
    /// The wanted fields, each with the number of the top-level field that its path starts with.
    fields: Vec<(Key, &'f Path, Option<usize>)>,
    roots: HashMap<&'f str, usize>,
    discovers: bool,
}

impl<'f> Flattener<'f> {
    pub fn new(spec: &'f Flattening, keys: &mut Keys) -> Result<Self, Invalid> {
        let (mut fields, mut roots) = (Vec::new(), HashMap::default());
        for (name, path) in &spec.fields {
            let Some(key) = keys.find(name)? else { continue };
            let count = roots.len();
            fields.push((key, path, root_of(path).map(|root| *roots.entry(root).or_insert(count))));
        }
        if !spec.discovers {
            keys.stop_discovering();
        }
        Ok(Self { fields, roots, discovers: spec.discovers })
    }

    /// `record` has the top-level fields of `text`.
    #[inline(never)]
    pub fn apply<'a>(&self, text: &'a str, keys: &Keys, record: &mut Record<'a>) -> Result<(), Fault> {
        let is_nested = |value: &Value<'_>| matches!(value, Value::Nested(_));
        record.retain(|key, value| match value {
            _ if keys.is_asked_for(key) => true,
            Value::List(items) => self.discovers && !items.iter().any(is_nested),
            _ => self.discovers && !is_nested(value),
        });
        let (text, mut roots) = (text.trim_ascii(), vec![None; self.roots.len()]);
        for (name, value) in raw::children(text) {
            if let Some(&root) = raw::text(name).and_then(|name| self.roots.get(&*name)) {
                roots[root] = Some(value);
            }
        }
        let mut search = Search { bytes_left: FREE_BYTES + text.len() * PASSES_PER_PATH * self.fields.len() };
        // Many paths to one large value must not make more of the record than a row may be.
        let mut held_bytes_left = FREE_BYTES * 16 + text.len() * 4;
        for &(key, Path { steps, yields }, root) in &self.fields {
            let value = match root {
                Some(root) => search.value(roots[root], &steps[1..], *yields)?,
                None => search.value(Some(text), steps, *yields)?,
            };
            held_bytes_left = (held_bytes_left.checked_sub(size(&value))).ok_or_else(|| {
                Fault::Malformed("the fields of the flattenSpec make the row too large".into())
            })?;
            record.set(key, value);
        }
        Ok(())
    }
}

fn size(value: &Value<'_>) -> usize {
    match value {
        Value::List(items) => size_of_val(&items[..]) + items.iter().map(size).sum::<usize>(),
        Value::Nested(text) => text.len(),
        _ => value.scalar().map_or(0, str::len),
    }
}
