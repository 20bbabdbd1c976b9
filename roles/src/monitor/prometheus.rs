//! The readings in Prometheus's text format.

use std::fmt;

use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, NoLabelSet, prometheus_text};
use prometheus_client::metrics::MetricType;
use prometheus_client::registry::Registry;

use super::Monitor;
use super::readings::{Kind, Metric, Readings};
use crate::{Error, Node};

impl Monitor {
    /// The media type of [`Node::metrics`].
    pub const CONTENT_TYPE: &str = prometheus_text::CONTENT_TYPE;
}

impl Node {
    /// Every metric, for Prometheus. It needs no quorum.
    pub async fn metrics(&self) -> Result<String, Error> {
        let (mut registry, mut text) = (Registry::default(), String::new());
        registry.register_collector(Box::new(self.survey().await?));
        let help = "The time from a query's arrival to the end of its answer";
        registry.register("dolmen_query_duration_seconds", help, self.monitor.queries.durations.clone());
        prometheus_text::encode(&mut text, &registry)
            .map_err(|cause| Error::Fault(format!("cannot write the metrics: {cause}")))?;
        Ok(text)
    }
}

impl Collector for Readings {
    fn encode(&self, mut encoder: DescriptorEncoder) -> fmt::Result {
        for Metric { kind, name, help, samples } in self.0.iter().filter(|it| !it.samples.is_empty()) {
            let is_counter = *kind == Kind::Counter;
            let kind = if is_counter { MetricType::Counter } else { MetricType::Gauge };
            let mut metric = encoder.encode_descriptor(name, help, None, kind)?;
            for (labels, value) in samples {
                let mut sample = metric.encode_family(labels)?;
                match is_counter {
                    true => sample.encode_counter::<NoLabelSet, _, f64>(value, None)?,
                    false => sample.encode_gauge(value)?,
                }
            }
        }
        Ok(())
    }
}
