//! Figures at one moment, in the one form that both Prometheus and the emitter are given.

pub type Labels = Vec<(&'static str, String)>;

pub fn labels<const N: usize>(pairs: [(&'static str, &str); N]) -> Labels {
    pairs.into_iter().map(|(name, value)| (name, value.to_owned())).collect()
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    /// It starts from zero with the process, and never falls.
    Counter,
    Gauge,
}

#[derive(Debug)]
pub struct Metric {
    pub kind: Kind,
    /// Without the `_total` that Prometheus adds to a counter's.
    pub name: &'static str,
    pub help: &'static str,
    pub samples: Vec<(Labels, f64)>,
}

#[derive(Debug, Default)]
pub struct Readings(pub Vec<Metric>);

impl Readings {
    pub fn counter(&mut self, name: &'static str, help: &'static str, value: u64) {
        self.single(Kind::Counter, name, help, value as f64);
    }

    pub fn gauge(&mut self, name: &'static str, help: &'static str, value: u64) {
        self.single(Kind::Gauge, name, help, value as f64);
    }

    pub fn single(&mut self, kind: Kind, name: &'static str, help: &'static str, value: f64) {
        self.0.push(Metric { kind, name, help, samples: vec![(Vec::new(), value)] });
    }

    /// A metric with a value for each set of labels.
    pub fn family(
        &mut self,
        kind: Kind,
        name: &'static str,
        help: &'static str,
        samples: impl IntoIterator<Item = (Labels, u64)>,
    ) {
        let samples = samples.into_iter().map(|(labels, value)| (labels, value as f64)).collect();
        self.0.push(Metric { kind, name, help, samples });
    }

    /// A gauge with one label.
    pub fn gauges<'a>(
        &mut self,
        (name, label): (&'static str, &'static str),
        help: &'static str,
        samples: impl IntoIterator<Item = (&'a str, u64)>,
    ) {
        let samples = samples.into_iter().map(|(text, value)| (labels([(label, text)]), value));
        self.family(Kind::Gauge, name, help, samples);
    }
}
