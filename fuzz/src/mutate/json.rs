//! Changes to JSON that draw on what the seeds have in like places.

use std::collections::BTreeMap;

use fastrand::Rng;
use serde_json::Value;

use super::{COLUMNS, NUMBERS, TEXTS, word};

/// Reads a file of seeds. Each entry has a `base`, and for some JSON pointers the `variants` to put there.
pub fn expand(file: &str) -> Vec<Value> {
    let mut seeds = Vec::new();
    for entry in serde_json::from_str::<Vec<Value>>(file).unwrap() {
        seeds.push(entry["base"].clone());
        for (pointer, variants) in entry["variants"].as_object().into_iter().flatten() {
            for variant in variants.as_array().unwrap() {
                let mut seed = entry["base"].clone();
                *seed.pointer_mut(pointer).expect(pointer) = variant.clone();
                seeds.push(seed);
            }
        }
    }
    seeds
}

#[derive(Default)]
pub struct Vocabulary {
    /// The values of each key. The items of a list count as its key's, followed by `[]`.
    values: BTreeMap<String, Vec<Value>>,
    /// The keys that objects of each type have.
    keys: BTreeMap<String, Vec<String>>,
}

impl Vocabulary {
    pub fn of(seeds: &[Value]) -> Self {
        let mut vocabulary = Self::default();
        seeds.iter().for_each(|seed| vocabulary.learn("", seed));
        vocabulary
    }

    fn learn(&mut self, key: &str, value: &Value) {
        fn add<T: PartialEq + Clone>(known: &mut Vec<T>, new: &T) {
            if !known.contains(new) {
                known.push(new.clone());
            }
        }
        if !value.is_null() {
            add(self.values.entry(key.into()).or_default(), value);
        }
        value.as_array().into_iter().flatten().for_each(|item| self.learn(&format!("{key}[]"), item));
        for (name, member) in value.as_object().into_iter().flatten() {
            add(self.keys.entry(type_of(key, value)).or_default(), name);
            self.learn(name, member);
        }
    }

    pub fn mutate(&self, root: &mut Value, rng: &mut Rng) {
        let mut places = Vec::new();
        list_places(root, String::new(), String::new(), &mut places);
        let (pointer, key) = rng.choice(places).unwrap();
        let value = root.pointer_mut(&pointer).unwrap();
        let kind = type_of(&key, value);
        match (rng.u8(..16), value) {
            (0, value) => *value = scalar(rng),
            (1..7, value) if !key.is_empty() => *value = self.draw(&key, rng),
            (7, Value::Object(members)) if !members.is_empty() => {
                let name = rng.choice(members.keys()).unwrap().clone();
                members.remove(&name);
            }
            // A filter, a spec or a query goes inside another of its sort.
            (8..10, value @ Value::Object(_)) => {
                let mut outer = self.draw(&key, rng);
                let inner =
                    ["/field", "/fields/0", "/delegate", "/aggregator", "/dataSource/query", "/havingSpec"];
                if let Some(pointer) = inner.iter().find(|pointer| outer.pointer(pointer).is_some()) {
                    *outer.pointer_mut(pointer).unwrap() = value.take();
                    *value = outer;
                }
            }
            (_, Value::Object(members)) => {
                if let Some(name) = self.keys.get(&kind).and_then(|names| rng.choice(names)) {
                    members.insert(name.clone(), self.draw(name, rng));
                }
            }
            (7..10, Value::Array(items)) if !items.is_empty() => _ = items.remove(rng.usize(..items.len())),
            (_, Value::Array(items)) => {
                let mut item = self.draw(&format!("{key}[]"), rng);
                // Most seeds use the same name, and two outputs cannot.
                for name in ["name", "outputName"].into_iter().filter(|_| !items.is_empty()) {
                    if let Some(Value::String(name)) = item.get_mut(name) {
                        name.push(rng.digit(10));
                    }
                }
                items.insert(rng.usize(..=items.len()), item);
            }
            (_, Value::String(text)) if key == "expression" => *text = super::expression::change(text, rng),
            (_, Value::String(text)) if COLUMNS.split(' ').any(|it| it == text) => {
                *text = word(COLUMNS, ' ', rng).into();
            }
            (7..9, Value::String(text)) => *text = word(TEXTS, '|', rng).into(),
            (9..12, Value::String(text)) => {
                let mut bytes = Vec::from(&**text);
                super::splice(&mut bytes, rng);
                *text = String::from_utf8_lossy(&bytes).into();
            }
            (_, Value::String(text)) => *text = super::text(text),
            (_, Value::Bool(flag)) => *flag = !*flag,
            (_, value @ Value::Number(_)) => *value = number(rng),
            (_, value) => *value = self.draw(&key, rng),
        }
    }

    fn draw(&self, key: &str, rng: &mut Rng) -> Value {
        self.values.get(key).and_then(|values| rng.choice(values)).cloned().unwrap_or_else(|| scalar(rng))
    }
}

fn type_of(key: &str, value: &Value) -> String {
    value["queryType"].as_str().or(value["type"].as_str()).unwrap_or(key).into()
}

/// The pointer and the key of each value.
fn list_places(value: &Value, pointer: String, key: String, places: &mut Vec<(String, String)>) {
    for (index, item) in value.as_array().into_iter().flatten().enumerate() {
        list_places(item, format!("{pointer}/{index}"), format!("{key}[]"), places);
    }
    for (name, member) in value.as_object().into_iter().flatten() {
        let step = name.replace('~', "~0").replace('/', "~1");
        list_places(member, format!("{pointer}/{step}"), name.clone(), places);
    }
    places.push((pointer, key));
}

fn number(rng: &mut Rng) -> Value {
    word(NUMBERS, ' ', rng).parse().unwrap()
}

fn scalar(rng: &mut Rng) -> Value {
    match rng.u8(..6) {
        0 => Value::Null,
        1 => rng.bool().into(),
        2 => number(rng),
        3 => word(NUMBERS, ' ', rng).into(),
        4 => word(COLUMNS, ' ', rng).into(),
        _ => word(TEXTS, '|', rng).into(),
    }
}
