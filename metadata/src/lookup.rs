//! Registered lookups. The catalog keeps each as text, and only queries know what it means.

use std::sync::Arc;

use imbl::OrdMap;
use serde::{Deserialize, Serialize};

use crate::Refusal;

/// The tier whose lookups queries can name. Every node is in it.
pub const LOOKUP_TIER: &str = "__default";
/// Every node holds them all. Applying a command depends on these limits, so higher ones need a new level.
const BYTES_MAX: usize = 16 << 20;
const COUNT_MAX: usize = 1000;

/// One version of a lookup.
#[derive(Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct LookupSpec {
    /// The user's name for it. Only one that is greater as text replaces it.
    pub version: String,
    /// The JSON of its `lookupExtractorFactory`.
    pub factory: String,
}

/// The lookups of one tier, by name.
pub type LookupTier = OrdMap<Arc<str>, Arc<LookupSpec>>;
/// Lookups by tier.
pub type LookupTiers = OrdMap<Arc<str>, LookupTier>;

/// A change to the lookups.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub enum LookupChange {
    /// Adds or replaces these, and leaves the others. Giving one again as it is changes nothing.
    Put(LookupTiers),
    /// Removes a lookup, and its tier if that has no other.
    Remove {
        /// The tier.
        tier: Arc<str>,
        /// The lookup, or `None` for the whole tier.
        name: Option<Arc<str>>,
    },
}

impl LookupChange {
    /// The lookups as they are after the change.
    pub(crate) fn applied_to(self, mut tiers: LookupTiers) -> Result<LookupTiers, Refusal> {
        match self {
            Self::Put(given) => {
                for (tier, lookups) in given {
                    put(tiers.entry(tier).or_default(), lookups)?;
                }
                check_size(&tiers)?;
            }
            Self::Remove { tier, name } => {
                let mut rest = tiers.remove(&tier).ok_or_else(|| Refusal::UnknownLookupTier(tier.clone()))?;
                if let Some(name) = name {
                    rest.remove(&name).ok_or(Refusal::UnknownLookup(name))?;
                    tiers.extend((!rest.is_empty()).then_some((tier, rest)));
                }
            }
        }
        Ok(tiers)
    }
}

fn put(tier: &mut LookupTier, given: LookupTier) -> Result<(), Refusal> {
    for (name, spec) in given {
        match tier.get(&name) {
            Some(old) if *old == spec => {}
            Some(old) if old.version >= spec.version => {
                return Err(Refusal::OldLookupVersion(name, old.version.clone()));
            }
            _ => drop(tier.insert(name, spec)),
        }
    }
    Ok(())
}

fn check_size(tiers: &LookupTiers) -> Result<(), Refusal> {
    // An empty tier counts as one, or there could be any number of them.
    let count: usize = tiers.values().map(|tier| tier.len().max(1)).sum();
    let bytes: usize = tiers.values().flat_map(OrdMap::values).map(|spec| spec.factory.len()).sum();
    match count > COUNT_MAX || bytes > BYTES_MAX {
        true => Err(Refusal::TooManyLookups { count_max: COUNT_MAX, mebibytes_max: BYTES_MAX >> 20 }),
        false => Ok(()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Catalog, Command};

    fn put(lookups: &[(&str, &str, &str)]) -> Command {
        let entry = |&(name, version, factory): &(&str, &str, &str)| {
            (Arc::from(name), Arc::new(LookupSpec { version: version.into(), factory: factory.into() }))
        };
        let tier: LookupTier = lookups.iter().map(entry).collect();
        Command::Lookups(LookupChange::Put(LookupTiers::unit(LOOKUP_TIER.into(), tier)))
    }

    #[test]
    fn a_refused_change_leaves_every_lookup_as_it_was() {
        let mut catalog = Catalog::default();
        catalog.apply(put(&[("b", "v9", "x")])).unwrap();
        let before = catalog.clone();
        let old = Err(Refusal::OldLookupVersion("b".into(), "v9".into()));
        assert_eq!(catalog.apply(put(&[("a", "1", "x"), ("b", "v9", "y")])), old);
        assert_eq!(catalog.apply(put(&[("b", "v10", "y")])), old);
        let names: Vec<_> = (0..COUNT_MAX).map(|number| number.to_string()).collect();
        let many: Vec<_> = names.iter().map(|name| (&**name, "1", "x")).collect();
        for command in [put(&many), put(&[("a", "1", &"x".repeat(BYTES_MAX))])] {
            assert!(matches!(catalog.apply(command), Err(Refusal::TooManyLookups { .. })));
        }
        assert_eq!(catalog.apply(put(&[("b", "v9", "x")])), Ok(()));
        assert_eq!(catalog, before);

        catalog.apply(put(&[("b", "w", &"x".repeat(BYTES_MAX))])).unwrap();
        assert_eq!(catalog.revision(), before.revision() + 1);
    }

    #[test]
    fn the_stored_names_are_fixed() {
        let lookups = b"\x81\xa9__default\x81\xa1a\x82\xa7version\xa11\xa7factory\xa2{}".as_slice();
        let command = put(&[("a", "1", "{}")]);
        assert_eq!(command.level(), 4);
        assert_eq!(
            rmp_serde::to_vec_named(&command).unwrap(),
            [b"\x81\xa7Lookups\x81\xa3Put", lookups].concat()
        );

        let mut catalog = Catalog::default();
        catalog.apply(command).unwrap();
        let read: Catalog = rmp_serde::from_slice(&[b"\x81\xa7lookups", lookups].concat()).unwrap();
        assert_eq!(read.lookups(), catalog.lookups());
        assert_eq!(
            rmp_serde::from_slice::<Catalog>(&rmp_serde::to_vec_named(&catalog).unwrap()).unwrap(),
            catalog
        );
    }
}
