//! Retention rules in Druid's JSON.

use std::collections::BTreeMap;

use dolmen_metadata::{Action, DEFAULT_TIER, Rule, Span};
use dolmen_model::json::{Fields, Json};
use dolmen_model::text::quote;
use dolmen_model::{Interval, Invalid, Period, invalid};
use serde_json::{Value, json};

/// Stands in a data source's place for the rules that follow those of every data source.
pub const DEFAULT_NAME: &str = "_default";
/// The coordinator may try every rule on every segment.
const RULES_MAX: usize = 1000;
const REPLICAS_MAX: i64 = i16::MAX as i64;

type Read<T> = fn(&Fields<'_>) -> Result<T, Invalid>;
type Readers = (Read<Action>, Read<Span>);

const TYPES: [(&str, Readers); 10] = [
    ("loadForever", (load, forever)),
    ("loadByPeriod", (load, by_period)),
    ("loadByInterval", (load, by_interval)),
    ("dropForever", (|_| Ok(Action::Drop), forever)),
    ("dropByPeriod", (|_| Ok(Action::Drop), by_period)),
    ("dropByInterval", (|_| Ok(Action::Drop), by_interval)),
    ("dropBeforeByPeriod", (|_| Ok(Action::Drop), |rule| period(rule).map(Span::BeforePeriod))),
    ("broadcastForever", (|_| Ok(Action::Broadcast), forever)),
    ("broadcastByPeriod", (|_| Ok(Action::Broadcast), by_period)),
    ("broadcastByInterval", (|_| Ok(Action::Broadcast), by_interval)),
];

/// Reads a list of rules.
pub fn from_json(list: &Value) -> Result<Vec<Rule>, Invalid> {
    let rules = Json::root(list).list(|rule| {
        rule.object(|rule| {
            let (action, span) = rule.required("type")?.choice("rule type", &TYPES)?;
            Ok(Rule { action: action(rule)?, span: span(rule)? })
        })
    })?;
    if rules.len() > RULES_MAX {
        return Err(invalid!("there are {} rules, and a list may have {RULES_MAX}", rules.len()));
    }
    Ok(rules)
}

fn load(rule: &Fields<'_>) -> Result<Action, Invalid> {
    let uses_default = rule.optional("useDefaultTierForNull", Json::boolean)?.unwrap_or(true);
    let default =
        || uses_default.then(|| (DEFAULT_TIER.into(), Rule::DEFAULT_REPLICAS)).into_iter().collect();
    Ok(Action::Load(rule.optional("tieredReplicants", replicas)?.unwrap_or_else(default)))
}

fn replicas(tiers: &Json<'_>) -> Result<BTreeMap<String, u32>, Invalid> {
    let counts = tiers.value().as_object().ok_or_else(|| tiers.expected("an object"))?;
    let read = |(tier, count): (&String, &Value)| match Json::root(count).integer_in(0..=REPLICAS_MAX) {
        Ok(count) => Ok((tier.clone(), count as u32)),
        Err(cause) => Err(tiers.error(format_args!("the tier {}: {cause}", quote(tier)))),
    };
    counts.iter().map(read).collect()
}

/// Druid ignores a period or an interval that the type has no use for, and then drops more than was meant.
fn forever(rule: &Fields<'_>) -> Result<Span, Invalid> {
    rule.refuse(&["period", "interval"]).map(|()| Span::Forever)
}

fn by_interval(rule: &Fields<'_>) -> Result<Span, Invalid> {
    rule.refuse(&["period"])?;
    rule.required("interval")?.parse(Interval::parse).map(Span::Interval)
}

fn by_period(rule: &Fields<'_>) -> Result<Span, Invalid> {
    let include_future = rule.optional("includeFuture", Json::boolean)?.unwrap_or(true);
    Ok(Span::Period { period: period(rule)?, include_future })
}

fn period(rule: &Fields<'_>) -> Result<String, Invalid> {
    rule.refuse(&["interval"])?;
    rule.required("period")?.parse(|text| Period::parse(text).map(|_| text.to_ascii_uppercase()))
}

/// Writes a rule with all its defaults spelt out.
pub fn to_json(Rule { action, span }: &Rule) -> Value {
    let (suffix, mut rule) = match span {
        Span::Forever => ("Forever", json!({})),
        Span::Interval(interval) => ("ByInterval", json!({"interval": interval.to_string()})),
        Span::Period { period, include_future } => {
            ("ByPeriod", json!({"period": period, "includeFuture": include_future}))
        }
        Span::BeforePeriod(period) => ("BeforeByPeriod", json!({"period": period})),
    };
    let verb = match action {
        Action::Load(replicas) => {
            rule["tieredReplicants"] = json!(replicas);
            // It only chooses the default for the field above, so it is not kept.
            rule["useDefaultTierForNull"] = json!(!replicas.is_empty());
            "load"
        }
        Action::Broadcast => "broadcast",
        Action::Drop => "drop",
    };
    rule["type"] = format!("{verb}{suffix}").into();
    rule
}
