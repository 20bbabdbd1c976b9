//! Where the segments of some intervals are. It is a broker's route in Druid, but needs only the catalog.

use dolmen_metadata::{Catalog, Visible};
use dolmen_model::json::Json;
use dolmen_model::{Interval, Timestamp};
use serde_json::{Value, json};

use super::doc::Doc;
use super::segments::servers_of;
use super::{Answer, Params, servers};
use crate::error::ApiError;

pub fn list<'a>(catalog: &'a Catalog, params: &Params, _: Timestamp) -> Answer<'a> {
    let read = |json: &Json<'_>| {
        let intervals = Value::from_iter(json.text()?.split(',').map(str::trim));
        Interval::list_from_json(&Json::root(&intervals))
    };
    let intervals = params.read("intervals", read)?.ok_or_else(|| ApiError::bad_request("give intervals"))?;
    let most = params.read("numCandidates", |count| count.integer_in(-1..=i64::MAX))?;
    let most =
        most.and_then(|most| usize::try_from(most).ok()).filter(|&most| most > 0).unwrap_or(usize::MAX);
    let describe = move |Visible { segment, intervals }| {
        let servers = catalog.file(&segment.file.key).into_iter().flat_map(|file| servers_of(catalog, file));
        let locations = Value::from_iter(servers.take(most).map(servers::location));
        intervals.into_iter().map(move |interval: Interval| {
            json!({
                "interval": interval.to_string(),
                "version": format!("v{}", segment.id.version),
                "partitionNumber": segment.id.partition,
                "size": segment.file.bytes,
                "locations": locations,
            })
        })
    };
    let visible = catalog.timeline(params.name()).map(|timeline| timeline.visible(&intervals));
    Ok(Doc::list(visible.into_iter().flatten().flat_map(describe)))
}
