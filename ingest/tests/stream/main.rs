//! Events on their way to segments, compared with plain lists of rows.

mod events;
mod metrics;
mod queries;
mod rewrite;
mod sketched;
mod stages;
mod table;
