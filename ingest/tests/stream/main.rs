//! Events on their way to segments, compared with plain lists of rows.

mod events;
mod queries;
mod rewrite;
mod stages;
mod table;
