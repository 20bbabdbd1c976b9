//! Lookups: maps from strings to strings, which a query holds itself or names.
//!
//! A plan keeps each registered lookup that it names, as it was when the query was read. So all
//! nodes use one version of it, and a result that was cached for another version is not found.

use std::collections::BTreeMap;
use std::fmt;
use std::hash::BuildHasher;
use std::sync::Arc;

use dolmen_model::json::Json;
use dolmen_model::text::quote;
use dolmen_model::{Invalid, invalid};
use dolmen_segment::Texts;
use foldhash::fast::RandomState;
use hashbrown::HashTable;
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use crate::Plan;

/// An immutable map from strings to strings.
pub struct Lookup {
    keys: Texts,
    values: Texts,
    /// Positions in `keys`.
    index: HashTable<u32>,
    hasher: RandomState,
    digest: [u8; 32],
}

/// Finds registered lookups by name. Building a large one takes milliseconds, so keep them built.
pub trait Lookups: Send + Sync {
    /// The present version of a lookup, if there is one of this name.
    fn find(&self, name: &str) -> Option<Arc<Lookup>>;
}

impl<F: Fn(&str) -> Option<Arc<Lookup>> + Send + Sync> Lookups for F {
    fn find(&self, name: &str) -> Option<Arc<Lookup>> {
        self(name)
    }
}

impl Lookup {
    /// Reads `{"type": "map", "map": {…}}`, which is both an inline lookup and a `lookupExtractorFactory`.
    pub fn from_json(json: &Json<'_>) -> Result<Self, Invalid> {
        json.object(|fields| {
            fields.required("type")?.choice("lookup type", &[("map", ())])?;
            Self::from_map(&fields.required("map")?)
        })
    }

    /// A key whose value is null is left out, as Druid takes it for a missing one.
    fn from_map(json: &Json<'_>) -> Result<Self, Invalid> {
        const BYTES_MAX: usize = 1 << 30;
        let map = json.value().as_object().ok_or_else(|| json.expected("an object"))?;
        let (mut keys, mut values, mut hash) = (Texts::default(), Texts::default(), Sha256::new());
        let mut bytes = 0;
        for (key, value) in map.iter().filter(|(_, value)| !value.is_null()) {
            let value = Json::root(value)
                .scalar_text()
                .map_err(|cause| json.error(format_args!("the value of {}: {cause}", quote(key))))?;
            bytes += key.len() + value.len() + 1;
            if bytes > BYTES_MAX {
                return Err(json.error("a lookup may hold 1 GiB at most"));
            }
            for (texts, text) in [(&mut keys, key), (&mut values, &value)] {
                texts.push(text);
                hash.update((text.len() as u32).to_le_bytes());
                hash.update(text);
            }
        }
        let (hasher, mut index) = (RandomState::default(), HashTable::with_capacity(keys.len()));
        let hash_of = |&at: &u32| hasher.hash_one(keys.get(at as usize));
        for at in 0..keys.len() as u32 {
            index.insert_unique(hash_of(&at), at, hash_of);
        }
        Ok(Self { keys, values, index, hasher, digest: hash.finalize().into() })
    }

    /// The value of `key`.
    pub fn get(&self, key: &str) -> Option<&str> {
        let at = self.index.find(self.hasher.hash_one(key), |&at| self.keys.get(at as usize) == key)?;
        Some(self.values.get(*at as usize))
    }

    /// The keys with their values, in the order in which they were given.
    pub fn entries(&self) -> impl Iterator<Item = (&str, &str)> {
        self.keys.iter().zip(self.values.iter())
    }

    /// How much memory it takes.
    pub fn heap_bytes(&self) -> usize {
        self.keys.heap_bytes() + self.values.heap_bytes() + self.index.allocation_size()
    }

    /// A hash of the entries.
    pub fn digest(&self) -> &[u8; 32] {
        &self.digest
    }
}

impl fmt::Debug for Lookup {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "Lookup({} entries)", self.keys.len())
    }
}

/// The registered lookups that one plan names.
#[derive(Debug, Default, Clone)]
pub(crate) struct NamedLookups(pub BTreeMap<String, Arc<Lookup>>);

impl Lookups for NamedLookups {
    fn find(&self, name: &str) -> Option<Arc<Lookup>> {
        self.0.get(name).cloned()
    }
}

impl Plan {
    /// Like [`source`](Self::source), but with the digests of the lookups in place of their entries, for a
    /// node that is likely to have them. `None` if that would save little.
    pub fn brief_source(&self) -> Option<String> {
        const CHEAP_BYTES_MAX: usize = 16 << 10;
        let NamedLookups(lookups) = &self.lookups;
        let line = |(name, lookup): (&String, &Arc<Lookup>)| format!("\n{}", json!([name, lookup.digest]));
        let bytes: usize = lookups.values().map(|lookup| lookup.heap_bytes()).sum();
        (bytes > CHEAP_BYTES_MAX).then(|| self.source.clone() + &String::from_iter(lookups.iter().map(line)))
    }
}

impl NamedLookups {
    /// Gives a query's text a line `["name",{"key":"value",…}]` for each lookup.
    pub fn write_after(&self, query: &str) -> String {
        let mut text = query.to_owned();
        for (name, lookup) in &self.0 {
            text += &format!("\n[{},{{", Value::from(name.as_str()));
            for (at, (key, value)) in lookup.entries().enumerate() {
                text +=
                    &format!("{}{}:{}", if at > 0 { "," } else { "" }, Value::from(key), Value::from(value));
            }
            text += "}]";
        }
        text
    }

    /// Reads those lines. One that has a digest for its entries must match a lookup of `own`.
    pub fn read(
        lines: impl Iterator<Item = serde_json::Result<Value>>,
        own: &dyn Lookups,
    ) -> Result<Self, Invalid> {
        let read = |line: serde_json::Result<Value>| {
            let line = line.map_err(|cause| invalid!("a lookup of the query is not JSON: {cause}"))?;
            let line = Json::root(&line);
            match &line.items()?[..] {
                [name, digest] if digest.value().is_array() => {
                    let name = name.text()?;
                    let same = own.find(name).filter(|own| json!(own.digest) == *digest.value());
                    let lacking = || invalid!("this node has another version of the lookup {}", quote(name));
                    Ok((name.to_owned(), same.ok_or_else(lacking)?))
                }
                [name, map] => Ok((name.text()?.to_owned(), Arc::new(Lookup::from_map(map)?))),
                _ => Err(line.expected("the name and the entries of a lookup")),
            }
        };
        lines.map(read).collect::<Result<_, _>>().map(Self)
    }

    /// Makes the digest of a query depend on the entries of its lookups.
    pub fn mix_into(&self, digest: [u8; 32]) -> [u8; 32] {
        self.0.iter().fold(digest, |digest, (name, lookup)| {
            Sha256::new()
                .chain_update(digest)
                .chain_update(lookup.digest)
                .chain_update(name)
                .finalize()
                .into()
        })
    }
}
