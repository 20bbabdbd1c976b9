//! Changes to lookups, in Druid's JSON.

use std::sync::Arc;

use dolmen_metadata::{LookupChange, LookupSpec, LookupTier, LookupTiers};
use dolmen_model::json::Json;
use dolmen_model::text::quote;
use dolmen_model::{Invalid, invalid};
use dolmen_query::Lookup;
use serde_json::Value;

const NAME_BYTES_MAX: usize = 255;

/// Reads `{TIER: {NAME: SPEC}}`.
pub fn all_from_json(tiers: &Value) -> Result<LookupChange, Invalid> {
    let tier = |tier: &Value| named("lookup", tier, read_spec).collect::<Result<LookupTier, _>>();
    named("tier", tiers, tier).collect::<Result<_, _>>().map(LookupChange::Put)
}

/// Reads the spec of one lookup.
pub fn one_from_json(tier: &str, name: &str, spec: &Value) -> Result<LookupChange, Invalid> {
    let lookups = LookupTier::unit(read_name("lookup", name)?, read_spec(spec)?);
    Ok(LookupChange::Put(LookupTiers::unit(read_name("tier", tier)?, lookups)))
}

fn named<T>(
    what: &str,
    object: &Value,
    read: impl Fn(&Value) -> Result<T, Invalid>,
) -> impl Iterator<Item = Result<(Arc<str>, T), Invalid>> {
    let wrong = (!object.is_object()).then(|| Json::root(object).expected(format_args!("{what}s by name")));
    let entry = move |(name, value): (&String, &Value)| {
        let value = read(value).map_err(|cause| invalid!("the {what} {}: {cause}", quote(name)))?;
        Ok((read_name(what, name)?, value))
    };
    object.as_object().into_iter().flatten().map(entry).chain(wrong.map(Err))
}

fn read_name(what: &str, name: &str) -> Result<Arc<str>, Invalid> {
    match (1..=NAME_BYTES_MAX).contains(&name.len()) {
        true => Ok(name.into()),
        false => Err(invalid!("the name of a {what} must have 1 to {NAME_BYTES_MAX} bytes")),
    }
}

fn read_spec(spec: &Value) -> Result<Arc<LookupSpec>, Invalid> {
    Json::root(spec).object(|fields| {
        let (version, factory) = (fields.required("version")?, fields.required("lookupExtractorFactory")?);
        let text = version.scalar_text()?;
        if text.len() > NAME_BYTES_MAX {
            return Err(version.expected(format_args!("at most {NAME_BYTES_MAX} bytes")));
        }
        Lookup::from_json(&factory)?;
        Ok(Arc::new(LookupSpec { version: text, factory: factory.value().to_string() }))
    })
}
