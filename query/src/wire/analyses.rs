//! The analyses of segments to frames and back.

use futures::{StreamExt, TryStreamExt, stream};

use super::parts::write_text;
use super::{FRAME_BYTES, Frames, Sequence};
use crate::metadata::Analyses;
use crate::runtime::Lane;
use crate::{Error, Plan};

pub fn encode_analyses(plan: &Plan, analyses: Analyses, lane: Lane) -> Frames {
    let frames = stream::try_unfold((Sequence::new(plan), analyses), move |(mut sequence, mut analyses)| {
        lane.run(move || {
            if sequence.has_ended {
                return Ok(None);
            }
            let frame = sequence.write(|out| {
                while let Some(analysis) = analyses.list.pop_if(|_| out.len() < FRAME_BYTES) {
                    let text = serde_json::to_string(&analysis);
                    write_text(out, &text.map_err(|cause| Error::Internal(cause.to_string()))?);
                }
                Ok(analyses.list.is_empty())
            })?;
            Ok(Some((frame, (sequence, analyses))))
        })
    });
    frames.boxed()
}

/// Adds what `frames` hold to `analyses`.
pub async fn decode_analyses(
    plan: &Plan,
    frames: Frames,
    analyses: Analyses,
    lane: Lane,
) -> Result<Analyses, Error> {
    let read = Sequence::new(plan).read_all(frames).try_fold(analyses, move |mut analyses, mut frame| {
        lane.run(move || {
            while !frame.is_empty() {
                let parse =
                    |text: &str| serde_json::from_str(text).map_err(|it| Error::Malformed(it.to_string()));
                analyses.add(frame.text(parse)?)?;
            }
            Ok(analyses)
        })
    });
    read.await
}
