//! The catalog and the planner, with a model of the nodes.

mod balance;
mod commands;
mod compaction;
mod health;
mod marks;
mod random;
mod rules;
mod safety;
mod storage;
mod world;
