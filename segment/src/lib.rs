//! The segment file format, the row buffer and merging.
