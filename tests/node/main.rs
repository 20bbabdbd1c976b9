//! The `dolmen` binary from outside: real processes, real files and the HTTP API.

mod cluster;
mod compaction;
mod console;
mod contention;
mod coordinator;
mod crashes;
mod damage;
mod errors;
mod formats;
mod kafka;
mod load_command;
mod lookups;
mod monitoring;
mod partitions;
mod push;
mod query_command;
mod routes;
mod security;
mod serving;
mod settings;
mod sources;
mod spilling;
mod support;
mod tasks;
mod uploads;
