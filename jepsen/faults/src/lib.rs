//! Checks Dolmen's promises under faults, from outside. `docs/guarantees.md` says what is checked.
//!
//! | Part | Its job |
//! |---|---|
//! | `plan` | What a run does, from a seed |
//! | `world` | The machines, their disks and the network between them |
//! | `workload` | The clients |
//! | `history` | Every call that they made, and how it ended |
//! | `nemesis` | Injects the faults, and makes sure that they took effect |
//! | `check` | Finds what is impossible in a history |
//! | `converge` | Whether the cluster has mended itself |
//! | `run`, `report` | Puts those together, and shows the result |

mod check;
mod converge;
mod history;
mod nemesis;
mod plan;
mod report;
mod run;
mod workload;
mod world;

pub use check::{Anomaly, Kind};
pub use history::Workload;
pub use nemesis::Fault;
pub use plan::{Plan, STEPS};
pub use report::{Report, Totals};
pub use run::run;
