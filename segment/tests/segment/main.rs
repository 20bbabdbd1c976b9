//! Segments through the crate's public interface.

mod damage;
mod round_trip;
mod size;
mod sketches;
mod table;
