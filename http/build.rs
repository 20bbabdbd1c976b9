//! Embeds the console.

fn main() {}
