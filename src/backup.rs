//! `dolmen backup`.

use std::io::Read;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use dolmen_roles::Error;
use dolmen_roles::rescue::{Backup, Origin, SegmentFile};
use ureq::RequestBuilder;
use ureq::typestate::WithoutBody;

use crate::client::{BROKE_OFF, Server};
use crate::print;
use crate::rescue::{Credentials, block_on, files, list};

/// A node may first wait for other nodes, and for external storage.
const PATIENCE: Duration = Duration::from_secs(120);

#[derive(clap::Args)]
pub struct Options {
    /// A directory, or an s3://, gs:// or az:// URL. An earlier backup there is brought up to date
    #[arg(value_name = "DEST")]
    destination: String,
    /// Without a quorum, back up what the node last knew
    #[arg(long)]
    allow_stale: bool,
    /// Leave out the files of which no whole copy can be read
    #[arg(long)]
    skip_missing: bool,
    #[command(flatten)]
    credentials: Credentials,
    #[command(flatten)]
    server: Server,
}

pub fn run(Options { destination, allow_stale, skip_missing, credentials, server }: Options) -> Result<()> {
    let destination = credentials.open(&destination)?;
    let location = destination.location().to_string();
    let node = Arc::new(Node { agent: server.agent()?.clone(), server, allow_stale });
    let summary = block_on(Backup::new(node, destination).run(skip_missing))?;
    print(format!(
        "Backed up {} to {location}: {} copied, {} pruned.\n{}",
        files(&summary),
        summary.copied,
        summary.pruned,
        list("These files are left out, so restoring needs --skip-missing:", &summary.missing),
    ))
}

struct Node {
    server: Server,
    agent: ureq::Agent,
    allow_stale: bool,
}

impl Node {
    fn request(&self, route: &[&str]) -> RequestBuilder<WithoutBody> {
        self.agent.get(self.server.route(&[&["dolmen", "v1", "backup"], route].concat()))
    }

    /// A header and the body. A frozen node is given up, by a limit that grows with the `bytes` expected.
    fn call(
        &self,
        request: RequestBuilder<WithoutBody>,
        header: &str,
        bytes: u64,
    ) -> Result<(String, impl Read + use<>)> {
        let limit = PATIENCE + Duration::from_secs(bytes >> 16);
        let response = request.config().timeout_global(Some(limit)).build().call();
        let value =
            response.as_ref().ok().and_then(|it| Some(it.headers().get(header)?.to_str().ok()?.to_owned()));
        let body = self.server.body(response)?;
        Ok((value.context("the answer is not a Dolmen node's; check --url")?, body))
    }
}

impl Origin for Node {
    fn catalog(&self) -> Result<(u64, Vec<u8>), Error> {
        let read = || {
            let request = self.request(&["catalog"]).query("allowStale", self.allow_stale.to_string());
            let ((cluster_id, mut body), mut bytes) =
                (self.call(request, "x-dolmen-cluster", 0)?, Vec::new());
            body.read_to_end(&mut bytes).context(BROKE_OFF)?;
            Ok((cluster_id.parse()?, bytes))
        };
        read().map_err(unavailable)
    }

    fn segment(&self, file: &SegmentFile, skipped: &[String]) -> Result<(String, Box<dyn Read>), Error> {
        let request =
            self.request(&["segments", &file.key]).query_pairs(skipped.iter().map(|copy| ("skip", copy)));
        let (copy, body) = self.call(request, "x-dolmen-copy", file.bytes).map_err(unavailable)?;
        Ok((copy, Box::new(body)))
    }
}

fn unavailable(error: anyhow::Error) -> Error {
    Error::Unavailable(format!("{error:#}"))
}
