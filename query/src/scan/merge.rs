//! Merging streams of rows by time: the segments of one node, or the streams of several.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};

use dolmen_model::Timestamp;
use dolmen_segment::BLOCK_ROWS;
use futures::{StreamExt, TryStreamExt, stream};

use super::{Piece, RowStream};
use crate::plan::RowOrder;
use crate::{Error, Slice};

/// Deals slices into as few chains as can each be read in `order` without merging. Segments that do
/// not overlap form one chain, so a scan with a limit opens only the first of them.
pub fn chains(mut slices: Vec<Slice>, order: RowOrder) -> Vec<Vec<Slice>> {
    slices.sort_by_key(|slice| slice.segment.span());
    let (mut chains, mut ends): (Vec<Vec<Slice>>, _) = (Vec::new(), BinaryHeap::new());
    for slice in slices {
        let span = slice.segment.span();
        let chain = match ends.peek() {
            Some(&Reverse((end, chain))) if end <= span.start => ends.pop().map_or(chain, |_| chain),
            _ => chains.len(),
        };
        chains.resize_with(chains.len().max(chain + 1), Vec::new);
        chains[chain].push(slice);
        ends.push(Reverse((span.end, chain)));
    }
    if order == RowOrder::Descending {
        chains.iter_mut().for_each(|chain| chain.reverse());
    }
    chains
}

pub fn merge(streams: Vec<RowStream>, order: RowOrder) -> RowStream {
    if order == RowOrder::Any || streams.len() == 1 {
        return stream::iter(streams).flatten().boxed();
    }
    let merger = Merger {
        empty: (0..streams.len()).collect(),
        inputs: streams.into_iter().map(|stream| (stream, VecDeque::new())).collect(),
        heads: BinaryHeap::new(),
        is_descending: order == RowOrder::Descending,
    };
    stream::try_unfold(merger, |mut merger| async {
        merger.refill().await?;
        let pieces = merger.take();
        Ok((!pieces.is_empty()).then_some((pieces, merger)))
    })
    .boxed()
}

struct Merger {
    inputs: Vec<(RowStream, VecDeque<Piece>)>,
    /// The rank of the next row of each input that has one at hand.
    heads: BinaryHeap<Reverse<(i64, usize)>>,
    /// The inputs that must be read before another row can be chosen.
    empty: Vec<usize>,
    is_descending: bool,
}

fn rank(time: Timestamp, is_descending: bool) -> i64 {
    if is_descending { !time } else { time }
}

impl Merger {
    async fn refill(&mut self) -> Result<(), Error> {
        while let Some(input) = self.empty.pop() {
            if let Some(pieces) = self.inputs[input].0.try_next().await? {
                self.inputs[input].1 = pieces.into();
                self.queue(input);
            }
        }
        Ok(())
    }

    fn queue(&mut self, input: usize) {
        match self.inputs[input].1.front() {
            Some(piece) => self.heads.push(Reverse((rank(piece.times()[0], self.is_descending), input))),
            None => self.empty.push(input),
        }
    }

    fn take(&mut self) -> Vec<Piece> {
        let mut taken = Vec::new();
        while self.empty.is_empty() && taken.len() < BLOCK_ROWS {
            let Some(Reverse((_, input))) = self.heads.pop() else { break };
            let rival = self.heads.peek().map_or((i64::MAX, usize::MAX), |head| head.0);
            let pieces = &mut self.inputs[input].1;
            let leading =
                pieces[0].times().partition_point(|&time| (rank(time, self.is_descending), input) < rival);
            taken.push(pieces[0].split_off_front(leading.max(1)));
            pieces.pop_front_if(|piece| piece.range.is_empty());
            self.queue(input);
        }
        taken
    }
}
