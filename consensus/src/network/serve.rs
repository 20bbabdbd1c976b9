//! Answering the calls of other members.

use std::error::Error;
use std::sync::Arc;
use std::time::Duration;

use futures::TryFutureExt;
use openraft::raft::AppendEntriesRequest;

use super::messages::{Append, Appended, Ballot, Transfer, Voted};
use crate::peer::{Call, Callers, Frames, without_frames};
use crate::raft::Types;
use crate::{Group, StateMachine};

/// A handler's failure reaches its caller as text.
pub type Handled<T> = Result<T, Box<dyn Error + Send + Sync>>;

impl<S: StateMachine> Group<S> {
    pub(crate) fn serve<C, T: Send + 'static, F>(&self, callers: Callers, handler: fn(Self, C) -> F)
    where
        C: Call<Reply = Result<T, String>>,
        F: Future<Output = Handled<T>> + Send + 'static,
    {
        self.serve_stream(callers, move |group, call| handler(group, call).map_ok(without_frames));
    }

    /// The transport does not keep the group alive, and gets no answer from one that has stopped.
    pub(super) fn serve_stream<C, T: Send + 'static, F>(
        &self,
        callers: Callers,
        handler: impl Fn(Self, C) -> F + Copy + Send + Sync + 'static,
    ) where
        C: Call<Reply = Result<T, String>>,
        F: Future<Output = Handled<(T, Frames)>> + Send + 'static,
    {
        let weak = Arc::downgrade(&self.inner);
        self.inner.link.channel.handle(callers, move |call: C| {
            let group = weak.upgrade().map(|inner| Self { inner });
            let handled = async move {
                let group = group.ok_or(crate::Error::Stopped)?;
                group.check_running()?;
                if callers == Callers::Cluster && !group.inner.link.is_open() {
                    return Err("it has not entered its group yet".into());
                }
                handler(group, call).await
            };
            handled.map_ok_or_else(
                |error| without_frames(Err(error.to_string())),
                |(reply, frames)| (Ok(reply), frames),
            )
        });
    }

    pub(crate) fn serve_raft(&self) {
        self.serve(Callers::Cluster, Self::on_append);
        self.serve(Callers::Cluster, Self::on_ballot);
        self.serve(Callers::Cluster, Self::on_transfer);
    }

    async fn on_append(self, append: Append) -> Handled<Appended> {
        let has_quorum = append.has_quorum;
        let request: AppendEntriesRequest<Types> = append.try_into()?;
        let (raft, vote) = (&self.inner.raft, request.vote);
        // Raft answers a heartbeat only once the entries that came before it are synced, so a slow sync would
        // cost the leader its quorum. This one asks about synced entries, which leaves the vote to check.
        let needs_no_sync = request.entries.is_empty()
            && raft
                .watch_log_progress()
                .get()
                .is_some_and(|synced| synced.vote == vote && synced.last_log_id >= request.prev_log_id);
        let appended = tokio::select! {
            biased;
            response = raft.append_entries(request) => response?.into(),
            Ok(true) = raft.with_raft_state(move |raft| *raft.vote_ref() == vote), if needs_no_sync => Appended::All,
        };
        if has_quorum && !matches!(appended, Appended::HigherVote(_)) {
            self.inner.link.heard_leader(Duration::ZERO);
        }
        Ok(appended)
    }

    async fn on_ballot(self, ballot: Ballot) -> Handled<Voted> {
        let raft = &self.inner.raft;
        let voted =
            if ballot.trial { raft.pre_vote(ballot.into()).await } else { raft.vote(ballot.into()).await };
        Ok(voted?.into())
    }

    async fn on_transfer(self, transfer: Transfer) -> Handled<()> {
        if transfer.to == self.id() && self.inner.link.is_retired() {
            return Err("it is stopping".into());
        }
        Ok(self.inner.raft.handle_transfer_leader(transfer.into()).await??)
    }
}
