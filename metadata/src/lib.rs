//! The cluster's replicated state: segments, versions and tasks.
