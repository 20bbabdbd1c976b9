//! Where a task's input comes from, and where it may.
//!
//! What a spec names is checked when the task is posted. Nothing is read until it has a slot.

mod hosts;
mod s3;
mod segments;
mod web;

use std::io::{self, Read};
use std::path::PathBuf;
use std::sync::Arc;

use bytes::{Buf, Bytes};
use dolmen_ingest::{DruidSource, Input, Inputs, LoadSpec, Remote};
use dolmen_model::{Invalid, invalid};
use futures::TryStreamExt;
use futures::stream::BoxStream;
pub use hosts::AllowedHost;
use segments::Segments;
use tokio::runtime::Handle;

use super::Indexer;
use super::job::Job;
use crate::{Error, Settings};

/// What the tasks of a node may read.
pub struct Access {
    dirs: Option<Vec<PathBuf>>,
    hosts: Vec<AllowedHost>,
    instance_credentials: bool,
}

impl Access {
    pub fn new(settings: &Settings) -> Self {
        let (dirs, hosts) = (settings.allowed_dirs.clone(), settings.allowed_hosts.clone());
        Self { dirs, hosts, instance_credentials: settings.instance_credentials }
    }
}

impl Indexer {
    /// Whether a task may read any file that the process can, such as the cluster's key.
    pub fn reads_any_file(&self) -> bool {
        self.access.dirs.is_none()
    }
}

/// An input that has been checked.
pub enum Source {
    Ready(Box<dyn Inputs>),
    Network(Downloads),
    Cluster(DruidSource),
}

type Downloads = BoxStream<'static, Result<Download, Invalid>>;

pub struct Download {
    name: String,
    pieces: BoxStream<'static, Result<Bytes, Invalid>>,
}

/// Makes a load's inputs, given its scratch directory.
pub type Opening = Box<dyn FnOnce(PathBuf) -> Box<dyn Inputs> + Send>;

impl Source {
    /// It may block, as a client reads the system's certificates.
    pub fn of(spec: &LoadSpec, access: &Access) -> Result<Self, Error> {
        Ok(match spec.remote() {
            Some(Remote::Http(source)) => Self::Network(web::downloads(source, &access.hosts)?),
            Some(Remote::S3(source)) => Self::Network(s3::downloads(source, access)?),
            Some(Remote::Druid(source)) => Self::Cluster(source.clone()),
            _ => {
                let inputs = spec.inputs_within(access.dirs.as_deref());
                Self::Ready(inputs.ok_or_else(|| invalid!("the task has no input source"))?)
            }
        })
    }

    /// Does what must come before the task takes a slot.
    pub async fn prepare(
        self,
        indexer: &Arc<Indexer>,
        job: &Arc<Job>,
        spec: &LoadSpec,
    ) -> Result<Opening, Error> {
        let (job, runtime) = (job.clone(), Handle::current());
        Ok(match self {
            Self::Ready(inputs) => Box::new(|_| inputs),
            Self::Network(stream) => Box::new(|_| Box::new(Blocking { stream, job, runtime })),
            Self::Cluster(source) => {
                let selection = indexer.select(&job, spec, &source).await?.into_iter();
                let (indexer, spec) = (indexer.clone(), spec.clone());
                Box::new(|scratch_dir| {
                    Box::new(Segments { indexer, job, spec, selection, scratch_dir, runtime })
                })
            }
        })
    }
}

/// A stream as the threads of a load wait for it, which they stop doing when the task is cancelled.
struct Blocking<T> {
    stream: BoxStream<'static, Result<T, Invalid>>,
    job: Arc<Job>,
    runtime: Handle,
}

impl<T> Blocking<T> {
    fn next(&mut self) -> io::Result<Option<T>> {
        let next = async { Ok(self.stream.try_next().await?) };
        self.runtime.block_on(self.job.unless_cancelled(next)).map_err(io::Error::other)
    }
}

impl Inputs for Blocking<Download> {
    fn next_input(&mut self) -> io::Result<Option<Input>> {
        Ok(self.next()?.map(|Download { name, pieces }| {
            let pieces = Blocking { stream: pieces, job: self.job.clone(), runtime: self.runtime.clone() };
            Input { name, reader: Box::new(Body { pieces: Some(pieces), piece: Bytes::new() }) }
        }))
    }
}

struct Body {
    /// Dropped as soon as they end.
    pieces: Option<Blocking<Bytes>>,
    piece: Bytes,
}

impl Read for Body {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while let Some(pieces) = self.pieces.as_mut().filter(|_| self.piece.is_empty()) {
            match pieces.next()? {
                Some(piece) => self.piece = piece,
                None => self.pieces = None,
            }
        }
        (&mut self.piece).reader().read(buffer)
    }
}
