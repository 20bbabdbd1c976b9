//! The flags of `dolmen serve` for the slow-query log, readiness and the emitter.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, ensure};
use dolmen_roles::{EmitSettings, Emitter};

use super::units;

pub const MONITORING: &str = "Monitoring";

#[derive(clap::Args)]
#[group(id = "monitoring")]
pub struct Options {
    /// Queries that take this long are logged. 0 logs them all [default: 5s]
    #[arg(long, value_name = "TIME", value_parser = units::duration, help_heading = MONITORING)]
    pub slow_query: Option<Duration>,
    /// After a signal to stop, serve for this long while /status/ready answers 503 [default: 0]
    #[arg(long, value_name = "TIME", value_parser = units::duration, help_heading = MONITORING)]
    pub stop_delay: Option<Duration>,
    /// Push this node's metrics, and events for each query, into this data source
    #[arg(long, value_name = "DATASOURCE", help_heading = MONITORING)]
    emit_metrics: Option<String>,
    /// How often the periodic metrics are emitted [default: 1m]
    #[arg(long, value_name = "TIME", value_parser = units::duration, help_heading = MONITORING)]
    emit_every: Option<Duration>,
    /// The retention that the data source gets if it is new. 0 keeps everything [default: 7d]
    #[arg(long, value_name = "TIME", value_parser = units::duration, help_heading = MONITORING)]
    emit_keep: Option<Duration>,
    /// A node of another cluster, which is to have the data source [default: this cluster]
    #[arg(long, value_name = "URL", help_heading = MONITORING)]
    emit_to: Option<String>,
    /// A file that holds a token for that cluster
    #[arg(long, value_name = "FILE", help_heading = MONITORING)]
    emit_token_file: Option<PathBuf>,
    /// The certificates to trust for that cluster, in PEM [default: the system's]
    #[arg(long, value_name = "FILE", help_heading = MONITORING)]
    emit_ca_cert: Option<PathBuf>,
}

impl Options {
    pub fn emitter(&self) -> Result<Option<Emitter>> {
        let Some(data_source) = self.emit_metrics.clone() else {
            let has_files = self.emit_token_file.is_some() || self.emit_ca_cert.is_some();
            ensure!(
                !has_files && self.emit_to.is_none() && self.emit_every.or(self.emit_keep).is_none(),
                "nothing is emitted without --emit-metrics; give it the name of a data source"
            );
            return Ok(None);
        };
        let mut settings = EmitSettings::new(data_source);
        settings.every = self.emit_every.unwrap_or(settings.every);
        settings.keep = self.emit_keep.unwrap_or(settings.keep);
        settings.url = self.emit_to.clone();
        settings.token_file = self.emit_token_file.clone();
        settings.ca_file = self.emit_ca_cert.clone();
        Ok(Some(Emitter::new(settings)?))
    }
}
