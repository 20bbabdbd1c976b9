//! The engine from the outside: JSON and segments in, JSON out.

mod calendar;
mod compare;
mod comparisons;
mod damage;
mod dimensions;
mod expressions;
mod extraction;
mod fast_paths;
mod history;
mod layouts;
mod limits;
mod lookups;
mod metadata;
mod model;
mod multi_value;
mod nodes;
mod overflow;
mod packing;
mod properties;
mod random;
mod refusals;
mod search;
mod sources;
mod table;
mod virtual_columns;
mod wire;
