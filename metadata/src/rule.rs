//! Retention rules: which segments are served, and by how many nodes of which tier.

use std::collections::BTreeMap;
use std::sync::Arc;

use dolmen_model::{Interval, Period, Timestamp, Zone};
use serde::{Deserialize, Serialize};

use crate::DEFAULT_TIER;

/// What happens to the segments of some span of time.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Rule {
    /// What happens.
    pub action: Action,
    /// To which segments.
    pub span: Span,
}

/// What a rule asks for.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Action {
    /// So many historicals of each tier serve the segment.
    Load(BTreeMap<String, u32>),
    /// Every historical serves it.
    Broadcast,
    /// It is marked unused.
    Drop,
}

impl Action {
    /// Whether it asks for any replica, be there a node for it or not.
    pub(crate) fn is_served(&self) -> bool {
        match self {
            Self::Load(tiers) => tiers.values().any(|&replicas| replicas > 0),
            Self::Broadcast => true,
            Self::Drop => false,
        }
    }
}

/// The time that a rule is about. Periods are ISO 8601 text, and count back from now in UTC.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Span {
    /// All of it.
    Forever,
    /// A fixed stretch.
    Interval(Interval),
    /// The last period.
    Period {
        /// Such as `P1M`.
        period: String,
        /// Whether it runs on past now.
        include_future: bool,
    },
    /// All that lies before the last period.
    BeforePeriod(String),
}

impl Rule {
    /// How many replicas a segment has unless a rule says otherwise.
    pub const DEFAULT_REPLICAS: u32 = 2;

    /// The rule for what no other rule matches.
    pub fn last_resort() -> Self {
        Self {
            action: Action::Load([(DEFAULT_TIER.into(), Self::DEFAULT_REPLICAS)].into()),
            span: Span::Forever,
        }
    }
}

impl Span {
    /// `None` for a period that does not parse, so that it matches nothing.
    fn at(&self, now: Timestamp) -> Option<Interval> {
        let ago = |period: &str| Some(Period::parse(period).ok()?.add_to(now, -1, &Zone::UTC));
        Some(match self {
            Self::Forever => Interval::new(i64::MIN, i64::MAX),
            Self::Interval(interval) => *interval,
            Self::Period { period, include_future } => {
                Interval::new(ago(period)?, if *include_future { i64::MAX } else { now })
            }
            Self::BeforePeriod(period) => Interval::new(i64::MIN, ago(period)?),
        })
    }
}

/// The rules of one data source, then the default rules, as they stand at one instant.
#[derive(Debug, Clone)]
pub struct RuleBook {
    rules: Vec<(Interval, Action)>,
    last_resort: Action,
}

impl RuleBook {
    pub(crate) fn new<'a>(lists: impl IntoIterator<Item = &'a Arc<[Rule]>>, now: Timestamp) -> Self {
        let rules = lists.into_iter().flat_map(|list| list.iter());
        Self {
            rules: rules.filter_map(|rule| Some((rule.span.at(now)?, rule.action.clone()))).collect(),
            last_resort: Rule::last_resort().action,
        }
    }

    /// What the first matching rule asks for a segment. A drop matches only a segment that lies wholly
    /// in its span, and any other rule one that touches it.
    pub fn action(&self, segment: Interval) -> &Action {
        self.rules.get(self.position(segment)).map_or(&self.last_resort, |(_, action)| action)
    }

    /// All that can be asked for, in order.
    pub(crate) fn actions(&self) -> impl Iterator<Item = &Action> {
        self.rules.iter().map(|(_, action)| action).chain([&self.last_resort])
    }

    /// Which of the [`actions`](Self::actions) is a segment's.
    pub(crate) fn position(&self, segment: Interval) -> usize {
        let matches = |(span, action): &(Interval, Action)| match action {
            Action::Drop => span.start <= segment.start && segment.end <= span.end,
            _ => span.overlap(segment).is_some(),
        };
        self.rules.iter().position(matches).unwrap_or(self.rules.len())
    }
}
