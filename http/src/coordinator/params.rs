//! What a request says in its URL.

use std::collections::HashMap;

use axum::extract::{FromRequestParts, Path, Query};
use axum::http::request::Parts;
use dolmen_model::json::Json;
use dolmen_model::{Interval, Invalid, SegmentId, invalid};
use dolmen_roles::Error;
use dolmen_roles::admin::parse_segment_id;

use crate::access::Caller;
use crate::error::ApiError;

/// The named parts of the path, the options after it, and who asks.
pub struct Params {
    pub caller: Caller,
    pub(super) path: HashMap<String, String>,
    pub(super) options: Vec<(String, String)>,
}

impl<S: Send + Sync> FromRequestParts<S> for Params {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self, ApiError> {
        let Path(path) = Path::from_request_parts(parts, state).await?;
        let caller = parts.extensions.get().cloned();
        let caller = caller.ok_or_else(|| Error::Fault("internal error: the route is public".into()))?;
        Ok(Self { caller, path, options: Query::try_from_uri(&parts.uri)?.0 })
    }
}

impl Params {
    /// A part of the path, if the route has it.
    pub fn part(&self, name: &str) -> Option<&str> {
        self.path.get(name).map(String::as_str)
    }

    /// The data source, server, tier or node that the route is about.
    pub fn name(&self) -> &str {
        self.part("name").unwrap_or_default()
    }

    /// The segment in the path, of the data source in the path.
    pub fn segment_id(&self) -> Result<SegmentId, Invalid> {
        parse_segment_id(self.name(), self.part("id").unwrap_or_default())
    }

    /// The interval in the path or the options, where an underscore may stand for the slash.
    pub fn interval(&self) -> Result<Option<Interval>, Invalid> {
        let text = self.part("interval").or_else(|| self.all("interval").next());
        text.map(|text| Interval::parse(&text.replace('_', "/"))).transpose()
    }

    /// The options, in order.
    pub fn options(&self) -> &[(String, String)] {
        &self.options
    }

    /// Every value of an option.
    pub fn all<'a>(&'a self, name: &'a str) -> impl Iterator<Item = &'a str> {
        self.options.iter().filter(move |(key, _)| key == name).map(|(_, value)| value.as_str())
    }

    /// Whether an option such as `full` is there. As in Druid, its value does not matter.
    pub fn has(&self, name: &str) -> bool {
        self.all(name).next().is_some()
    }

    /// Reads an option as if it were a string in JSON.
    pub fn read<T>(
        &self,
        name: &str,
        read: impl FnOnce(&Json<'_>) -> Result<T, Invalid>,
    ) -> Result<Option<T>, Invalid> {
        let value = self.all(name).next().map(|text| read(&Json::root(&text.into())));
        value.transpose().map_err(|cause| invalid!("{name}: {cause}"))
    }

    /// An option that is `true` or `false`, and false when absent.
    pub fn flag(&self, name: &str) -> Result<bool, Invalid> {
        Ok(self.read(name, |flag| flag.boolean())?.unwrap_or(false))
    }
}
