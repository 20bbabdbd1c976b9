//! What ends a query early: its timeout, or a user who cancels it.

use std::time::Duration;

use tokio::time::{Instant, sleep_until};
use tokio_util::sync::CancellationToken;

use crate::Error;

#[derive(Clone)]
pub struct Bounds {
    deadline: Option<(Instant, Duration)>,
    cancelled: CancellationToken,
}

impl Bounds {
    pub fn new(timeout: Option<Duration>, cancelled: Option<CancellationToken>) -> Self {
        let deadline = timeout.and_then(|timeout| Some((Instant::now().checked_add(timeout)?, timeout)));
        Self { deadline, cancelled: cancelled.unwrap_or_default() }
    }

    /// Runs `work`, and drops it if the query is to end.
    pub async fn keep<T, E: From<Error>>(&self, work: impl Future<Output = Result<T, E>>) -> Result<T, E> {
        let timed_out = async {
            let Some((at, timeout)) = self.deadline else { return std::future::pending().await };
            sleep_until(at).await;
            Error::Timeout(timeout)
        };
        tokio::select! {
            biased;
            () = self.cancelled.cancelled() => Err(Error::Cancelled("the query was cancelled".into()).into()),
            outcome = work => outcome,
            error = timed_out => Err(error.into()),
        }
    }
}
