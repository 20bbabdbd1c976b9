//! The `dolmen` binary.

fn main() {}
