//! Literals of which every match of a pattern has one. Looking for them in a whole page of strings at
//! once is several times faster than trying the pattern on each.

use regex_automata::MatchKind;
use regex_automata::util::prefilter::Prefilter;
use regex_automata::util::syntax;
use regex_syntax::hir::{Hir, HirKind};

/// Finding the literals of a longer pattern would take longer than it is likely to save.
const REGEX_BYTES_MAX: usize = 256;

/// The starts of the longest stretch of `regex` that has no repetition or anchor.
pub fn needles(regex: &str) -> Option<Prefilter> {
    let hir = (regex.len() <= REGEX_BYTES_MAX).then(|| syntax::parse(regex).ok())??;
    let parts = if let HirKind::Concat(parts) = hir.kind() { &parts[..] } else { std::slice::from_ref(&hir) };
    let stretches = parts.split(|part| matches!(part.kind(), HirKind::Repetition(_) | HirKind::Look(_)));
    let length = |parts: &&[Hir]| parts.iter().filter_map(|it| it.properties().minimum_len()).sum::<usize>();
    let longest = stretches.max_by_key(length).filter(|parts| length(parts) > 1)?;
    Prefilter::from_hir_prefix(MatchKind::LeftmostFirst, &Hir::concat(longest.to_vec()))
        .filter(Prefilter::is_fast)
}
