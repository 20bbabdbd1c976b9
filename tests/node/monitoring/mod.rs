//! Metrics, probes, logs and the emitter.

mod probes;

use dolmen_jepsen::wait_until;

use crate::push::push;
use crate::support::*;
