//! Druid queries lowered to one plan, and the vectorized engine that runs it.
