//! The catalog's lookups in the form that queries use.
//!
//! A node builds each version once, when something first names it. Only a query that names a lookup
//! waits for a fresh catalog before it is read.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};

use dolmen_metadata::{Catalog, LOOKUP_TIER, LookupSpec, LookupTier};
use dolmen_model::Invalid;
use dolmen_model::json::Json;
use dolmen_query::{Lookup, Lookups, Plan};
use parking_lot::Mutex;
use serde_json::Value;

use crate::Error;
use crate::error::blocking;
use crate::store::Store;

/// A node's registered lookups.
#[derive(Clone)]
pub struct LookupStore {
    store: Store,
    last: Arc<Mutex<Arc<Edition>>>,
}

/// The lookups of one catalog.
#[derive(Default)]
struct Edition {
    specs: LookupTier,
    entries: HashMap<Arc<str>, Arc<Entry>>,
}

struct Entry {
    spec: Arc<LookupSpec>,
    built: OnceLock<Option<Arc<Lookup>>>,
}

/// A query that has been read as far as it can be without the catalog.
pub struct Draft(Progress);

enum Progress {
    Planned(Box<Plan>),
    NamesLookups(Value),
}

impl Draft {
    /// Checks a native query, up to the first registered lookup that it names.
    pub fn from_json(query: &Value) -> Result<Self, Invalid> {
        let is_wanted = Arc::new(AtomicBool::new(false));
        let witness = is_wanted.clone();
        let none = move |_: &str| {
            witness.store(true, Ordering::Relaxed);
            None::<Arc<Lookup>>
        };
        let plan = Plan::from_json_with(query, Arc::new(none));
        Ok(Self(match is_wanted.load(Ordering::Relaxed) {
            true => Progress::NamesLookups(query.clone()),
            false => Progress::Planned(plan?.into()),
        }))
    }
}

impl LookupStore {
    pub(crate) fn new(store: Store) -> Self {
        Self { store, last: Arc::default() }
    }

    /// Plans a query with every change to lookups acknowledged so far. Without a quorum it takes the
    /// last that this node knew, if the query allows that, and tells that the plan is stale.
    pub async fn plan(&self, draft: Draft) -> Result<(Plan, bool), Error> {
        let query = match draft.0 {
            Progress::Planned(plan) => return Ok((*plan, false)),
            Progress::NamesLookups(query) => query,
        };
        let (catalog, doubt) = match self.store.read().await.map_err(Error::from) {
            Err(doubt @ Error::Unavailable(_)) => (self.store.latest(), Some(doubt)),
            fresh => (fresh?, None),
        };
        let lookups = self.of(&catalog);
        let plan = blocking(move || Ok(Plan::from_json_with(&query, lookups)?)).await?;
        match doubt {
            Some(doubt) if !plan.context.allow_stale => Err(doubt),
            doubt => Ok((plan, doubt.is_some())),
        }
    }

    /// The lookups of a catalog. Finding one may build it, so do that on a thread that may block.
    pub fn of(&self, catalog: &Catalog) -> Arc<dyn Lookups> {
        let specs = catalog.lookups().get(LOOKUP_TIER).cloned().unwrap_or_default();
        let mut last = self.last.lock();
        if !last.specs.ptr_eq(&specs) {
            let entry = |(name, spec): (&Arc<str>, &Arc<LookupSpec>)| {
                let known = last.entries.get(name).filter(|entry| Arc::ptr_eq(&entry.spec, spec)).cloned();
                let new = || Arc::new(Entry { spec: spec.clone(), built: OnceLock::new() });
                (name.clone(), known.unwrap_or_else(new))
            };
            let entries = specs.iter().map(entry).collect();
            *last = Arc::new(Edition { specs, entries });
        }
        last.clone()
    }

    /// [Those of](Self::of) this node's copy of the catalog, which may lag.
    pub fn latest(&self) -> Arc<dyn Lookups> {
        self.of(&self.store.latest())
    }
}

impl Lookups for Edition {
    fn find(&self, name: &str) -> Option<Arc<Lookup>> {
        let Entry { spec, built } = &**self.entries.get(name)?;
        // It was checked before it was stored, so only one of a later release's making can fail here.
        let build = || Lookup::from_json(&Json::root(&serde_json::from_str(&spec.factory).ok()?)).ok();
        built.get_or_init(|| build().map(Arc::new)).clone()
    }
}
