//! What a query does when it is short of memory: it waits its turn, or begins again and spills.

use std::sync::Arc;
use std::time::Duration;

use dolmen_query::Plan;
use tokio::sync::MutexGuard;
use tokio::time::{Instant, sleep, timeout_at};

use super::{Broker, Started};
use crate::{Error, Ticket};

/// How long a query waits for others to free the memory that it needs.
const WAIT_FOR_ROOM: Duration = Duration::from_secs(30);
const FIRST_PAUSE: Duration = Duration::from_millis(10);
const PAUSE_MAX: Duration = Duration::from_secs(1);

/// What a query has learnt of its size.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Fit {
    /// Each partial has an account of its own, so a query whose partials do not fit together is only told
    /// that the node is busy. So while that lasts, it tries both ways in turn.
    Unknown,
    MustSpill,
    CannotSpill,
}

impl Broker {
    /// Queries that compete for memory can all fall short of it. Those that do try again one at a
    /// time, so they are answered in turn, and only a node that stays full refuses them.
    pub(super) async fn start_when_there_is_room(
        &self,
        plan: Arc<Plan>,
        ticket: &Ticket,
    ) -> Result<Started, Error> {
        let mut fit = if plan.can_spill() { Fit::Unknown } else { Fit::CannotSpill };
        let (mut spills, mut has_tried_to_spill) = (false, false);
        let (mut turn, mut give_up_at, mut pause) = (None, None, FIRST_PAUSE);
        loop {
            let outcome = match spills {
                true => self.start_spilling(&plan, ticket, &mut turn).await,
                false => self.start(&plan, ticket).await,
            };
            has_tried_to_spill |= spills;
            match outcome {
                Err(Error::TooLarge(_)) if fit == Fit::Unknown && !spills => {
                    (fit, turn) = (Fit::MustSpill, None)
                }
                // The disk may be full, which is no reason to refuse a query that would fit.
                Err(Error::TooLarge(_)) if fit == Fit::Unknown => fit = Fit::CannotSpill,
                Err(busy @ Error::Busy(_)) => {
                    let give_up_at = *give_up_at.get_or_insert(Instant::now() + WAIT_FOR_ROOM);
                    if Instant::now() + pause > give_up_at && (has_tried_to_spill || fit == Fit::CannotSpill)
                    {
                        return Err(busy);
                    }
                    // One that must spill is refused before it takes any memory, and so needs no turn.
                    if turn.is_some() || fit == Fit::MustSpill {
                        sleep(pause).await;
                        pause = (2 * pause).min(PAUSE_MAX);
                    } else {
                        turn = Some(timeout_at(give_up_at, self.retrying.lock()).await.map_err(|_| busy)?);
                        // The first try in its turn is in memory, as others may be all that was in the way.
                        spills = true;
                    }
                }
                outcome => return outcome,
            }
            spills = fit == Fit::MustSpill || fit == Fit::Unknown && !spills;
            self.engine.make_room();
        }
    }

    /// It may take long, and needs no more memory than it has from the start, so it lets others have their turn.
    async fn start_spilling(
        &self,
        plan: &Arc<Plan>,
        ticket: &Ticket,
        turn: &mut Option<MutexGuard<'_, ()>>,
    ) -> Result<Started, Error> {
        let plan = self.engine.spilling(plan).await?;
        *turn = None;
        tracing::info!(data_source = plan.data_source, "a query is short of memory, and spills to disk");
        self.start(&plan, ticket).await
    }
}
