//! Reading a `multipart/form-data` body in bounded memory.
//!
//! The parser buffers all that its stream has ready, and all that comes before a boundary. So it is
//! not given the body, but one chunk at a time, and only when it cannot go on without one.

use std::convert::Infallible;
use std::pin::pin;
use std::task::Poll;

use axum::body::{BodyDataStream, Bytes};
use axum::extract::Request;
use axum::http::header;
use dolmen_model::text::quote;
use dolmen_roles::Upload;
use futures::TryStreamExt;
use futures::channel::mpsc;
use multer::Multipart;

use crate::body::receive;
use crate::error::ApiError;

/// The most that may come between two files, or before or after them all.
const FRAMING_BYTES_MAX: usize = 64 << 10;

pub struct Form {
    parser: Multipart<'static>,
    feeder: Feeder,
}

struct Feeder {
    body: BodyDataStream,
    to_parser: mpsc::UnboundedSender<Result<Bytes, Infallible>>,
}

impl Form {
    pub fn new(request: Request) -> Result<Self, ApiError> {
        let content_type = request.headers().get(header::CONTENT_TYPE);
        let boundary = content_type
            .and_then(|value| multer::parse_boundary(value.to_str().ok()?).ok())
            .ok_or_else(|| ApiError::bad_request("send the files as multipart/form-data"))?;
        let (to_parser, chunks) = mpsc::unbounded();
        let feeder = Feeder { body: request.into_body().into_data_stream(), to_parser };
        Ok(Self { parser: Multipart::new(chunks, boundary), feeder })
    }

    /// Passes on every file, and finishes the upload only if the whole request arrived.
    pub async fn copy_to(self, upload: &Upload) -> Result<(), ApiError> {
        let Self { mut parser, mut feeder } = self;
        while let Some(mut file) = feeder.drive(parser.next_field()).await? {
            // Taken for a file with no rows, an option such as `replace` would be ignored.
            let Some(name) = file.file_name() else {
                let field = quote(file.name().unwrap_or_default());
                return Err(ApiError::bad_request(format!(
                    "the form field {field} has no filename; give options in the URL"
                )));
            };
            upload.start_file(name.into()).await;
            while let Some(data) = feeder.drive(file.chunk()).await? {
                upload.write(data).await;
            }
            upload.end_file().await;
        }
        // A client that hangs up is noticed only once its request has been read to the end.
        let mut bytes = 0;
        while feeder.next(&mut bytes).await?.is_some() {}
        upload.finish().await;
        Ok(())
    }
}

impl Feeder {
    /// Feeds the parser until `step` is done.
    async fn drive<T>(&mut self, step: impl Future<Output = multer::Result<T>>) -> Result<T, ApiError> {
        let (mut step, mut bytes) = (pin!(step), 0);
        loop {
            match futures::poll!(&mut step) {
                Poll::Ready(done) => return done.map_err(malformed),
                Poll::Pending if self.to_parser.is_closed() => return Err(malformed("it ends too soon")),
                Poll::Pending => match self.next(&mut bytes).await? {
                    Some(chunk) => drop(self.to_parser.unbounded_send(Ok(chunk))),
                    None => self.to_parser.close_channel(),
                },
            }
        }
    }

    /// The next chunk, unless the `bytes` that were read in vain before it are too many.
    async fn next(&mut self, bytes: &mut usize) -> Result<Option<Bytes>, ApiError> {
        if *bytes > FRAMING_BYTES_MAX {
            let kibibytes = FRAMING_BYTES_MAX >> 10;
            return Err(malformed(format!("over {kibibytes} KiB of it is in no file; check its boundary")));
        }
        Ok(receive(self.body.try_next()).await?.inspect(|chunk| *bytes += chunk.len()))
    }
}

fn malformed(cause: impl std::fmt::Display) -> ApiError {
    ApiError::bad_request(format!("the form was cut off or is malformed: {cause}"))
}
