//! LIKE patterns, substring searches and Java's regular expressions, all as one kind of matcher.
//!
//! Matching takes linear time, so no pattern can hang a node. The price is that look-around and
//! back-references are refused.

use std::cell::Cell;

use dolmen_model::text::quote;
use dolmen_model::{Invalid, invalid};
use dolmen_segment::Texts;
use regex_automata::meta::Regex;
use regex_automata::util::prefilter::Prefilter;
use regex_syntax::escape;

use super::needles::needles;

/// Checked first, as even parsing a pattern takes a while.
const TEXT_KIBIBYTES_MAX: usize = 256;
/// A class of all Unicode's letters takes about 45 KB, and that again for each counted repetition.
const COMPILED_MEBIBYTES_MAX: usize = 10;
const SCRATCH_BYTES_MAX: usize = 128 << 10;
/// Each pattern is a compiled automaton, far larger than its text.
const PATTERNS_MAX: usize = 1000;
const PATTERN_MEBIBYTES_MAX: usize = 16;

/// Bounds the patterns of one query or spec together.
#[derive(Default)]
pub struct PatternAllowance {
    count: Cell<usize>,
    bytes: Cell<usize>,
}

impl PatternAllowance {
    /// What the patterns so far have compiled to.
    pub fn bytes(&self) -> usize {
        self.bytes.get()
    }

    pub fn admit(&self, pattern: Pattern) -> Result<Pattern, Invalid> {
        self.count.update(|count| count + 1);
        self.bytes.update(|bytes| bytes + pattern.heap_bytes());
        if self.count.get() > PATTERNS_MAX {
            Err(invalid!("there may be {PATTERNS_MAX} patterns at most"))
        } else if self.bytes.get() > PATTERN_MEBIBYTES_MAX << 20 {
            Err(invalid!("the patterns compile to more than {PATTERN_MEBIBYTES_MAX} MiB"))
        } else {
            Ok(pattern)
        }
    }
}

/// A clone shares the automaton, and has scratch space of its own that no other thread waits for.
#[derive(Debug, Clone)]
pub struct Pattern {
    regex: Regex,
    needles: Option<Prefilter>,
    /// Every match starts with this, which narrows the search of a sorted dictionary.
    pub prefix: String,
}

impl Pattern {
    pub fn like(pattern: &str, escape_with: Option<char>) -> Result<Self, Invalid> {
        const ANYTHING: &str = ".*";
        let (mut regex, mut prefix, mut is_in_prefix) = (String::new(), String::new(), true);
        let mut letters = pattern.chars();
        while let Some(letter) = letters.next() {
            let literal = match letter {
                _ if Some(letter) == escape_with => letters.next(),
                '%' | '_' => {
                    regex.push_str(if letter == '%' { ANYTHING } else { "." });
                    is_in_prefix = false;
                    None
                }
                _ => Some(letter),
            };
            regex.extend(literal.map(|literal| escape(literal.encode_utf8(&mut [0; 4]))));
            prefix.extend(literal.filter(|_| is_in_prefix));
        }
        // Without an anchor in place of `%` at either end, a literal is found by a substring search.
        let regex = regex.strip_prefix(ANYTHING).map_or_else(|| format!("^{regex}"), String::from);
        let regex = regex.strip_suffix(ANYTHING).map_or_else(|| format!("{regex}$"), String::from);
        Ok(Self { prefix, ..Self::compile(&format!("(?s){regex}"), pattern)? })
    }

    pub fn contains(needle: &str, case_sensitive: bool) -> Result<Self, Invalid> {
        Self::compile(&format!("{}{}", if case_sensitive { "" } else { "(?i)" }, escape(needle)), needle)
    }

    pub fn java_regex(pattern: &str) -> Result<Self, Invalid> {
        Self::compile(&translate_java(pattern), pattern)
    }

    /// Matches whole values only.
    pub fn whole_java_regex(pattern: &str) -> Result<Self, Invalid> {
        // Alone first, as the group around it could close a stray bracket.
        Self::java_regex(pattern)?;
        Self::compile(&format!(r"\A(?:{})\z", translate_java(pattern)), pattern)
    }

    fn compile(regex: &str, shown: &str) -> Result<Self, Invalid> {
        let refuse = |cause: &str| Err(invalid!("the pattern {} cannot be used: {cause}", quote(shown)));
        if shown.len() > TEXT_KIBIBYTES_MAX << 10 {
            return refuse(&format!("it is longer than {TEXT_KIBIBYTES_MAX} KiB"));
        }
        let config = Regex::config()
            .nfa_size_limit(Some(COMPILED_MEBIBYTES_MAX << 20))
            .hybrid_cache_capacity(SCRATCH_BYTES_MAX);
        match Regex::builder().configure(config).build(regex) {
            Ok(compiled) => Ok(Self { regex: compiled, needles: needles(regex), prefix: String::new() }),
            Err(error) => match error.syntax_error().map(ToString::to_string) {
                Some(error) => refuse(error.lines().last().unwrap_or_default().trim_start_matches("error: ")),
                None => {
                    refuse(&format!("compiled, it exceeds the size limit of {COMPILED_MEBIBYTES_MAX} MiB"))
                }
            },
        }
    }

    pub fn regex(&self) -> &Regex {
        &self.regex
    }

    pub fn heap_bytes(&self) -> usize {
        self.regex.memory_usage() + self.needles.as_ref().map_or(0, Prefilter::memory_usage)
    }

    pub fn matches(&self, text: &str) -> bool {
        self.regex.is_match(text)
    }

    /// The indexes of all the texts that match, and perhaps of others.
    pub fn candidates(&self, texts: &Texts) -> Vec<usize> {
        let Some(needles) = &self.needles else { return (0..texts.len()).collect() };
        texts
            .found_by(|joined, from| Some(needles.find(joined, (from..joined.len()).into())?.start))
            .collect()
    }
}

/// Rewrites the escapes that mean something else in Java, where the classes are ASCII only.
fn translate_java(pattern: &str) -> String {
    const POSIX_CLASSES: [&str; 13] = [
        "Lower", "Upper", "ASCII", "Alpha", "Digit", "Alnum", "Punct", "Graph", "Print", "Blank", "Cntrl",
        "XDigit", "Space",
    ];
    // With this flag a carriage return ends a line too, so `.` does not match it.
    let (mut translated, mut rest) = (String::from("(?R)"), pattern);
    while let Some((before, after)) = rest.split_once('\\') {
        translated.push_str(before);
        let mut letters = after.chars();
        let Some(letter) = letters.next() else { return translated + "\\" };
        rest = letters.as_str();
        let class = |name: &str| {
            format!("[[:{}{}:]]", if letter.is_uppercase() { "^" } else { "" }, name.to_lowercase())
        };
        let braced = rest.strip_prefix('{').and_then(|braced| braced.split_once('}'));
        translated += &match (letter, braced) {
            ('d' | 'D', _) => class("digit"),
            ('w' | 'W', _) => class("word"),
            ('s' | 'S', _) => class("space"),
            ('p' | 'P', Some((name, after))) if POSIX_CLASSES.contains(&name) => {
                rest = after;
                class(name)
            }
            ('Q', _) => {
                let quoted;
                (quoted, rest) = rest.split_once("\\E").unwrap_or((rest, ""));
                escape(quoted)
            }
            ('Z', _) => r"\n?\z".into(),
            _ if letter.is_ascii_alphanumeric() => format!("\\{letter}"),
            _ => format!("\\x{{{:x}}}", u32::from(letter)),
        };
    }
    translated + rest
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn like_matches_whole_values_and_honours_its_escape() {
        let pattern = Pattern::like("5!%_.%", Some('!')).unwrap();
        assert_eq!(pattern.prefix, "5%");
        assert_eq!(
            ["5%é.", "5%a.\nb", "5%ab", "55a.", "x5%a."].map(|text| pattern.matches(text)),
            [true, true, false, false, false]
        );
    }

    #[test]
    fn every_match_is_a_candidate() {
        let mut texts = Texts::default();
        ["la", "mp", "", "lamp", "a LAMP", "lam", "plamp", "é\u{212A}ite", "x9yz", "kite"]
            .into_iter()
            .for_each(|it| texts.push(it));
        let regexes = ["^.*lamp$", r"\d+yz", "(lamp|kite)s?", "(?i)amp", "la|", r"\blamp", "(?:mp)?la"];
        let others = [Pattern::like("%l_mp%", None), Pattern::contains("Kite", false)];
        for pattern in regexes.map(Pattern::java_regex).into_iter().chain(others).map(Result::unwrap) {
            let matches = |index: &usize| pattern.matches(texts.get(*index));
            assert!(
                pattern.candidates(&texts).into_iter().filter(matches).eq((0..texts.len()).filter(matches))
            );
        }
        assert_eq!(Pattern::like("%lamp%", None).unwrap().candidates(&texts), [0, 3, 5, 6]);
    }

    #[test]
    fn regexes_mean_what_they_do_in_java() {
        for (regex, yes, no) in [
            (r"^\d$", "7", "٧"),
            ("a.b", "a\tb", "a\rb"),
            (r"^[\w-]+$", "a-b", "é"),
            (r"\Q.*\E$", "a.*", "ab"),
            (r"\p{Alpha}\>", "a>", "é>"),
            (r"^\p{L}{1,100}$", "é", "1"),
        ] {
            let pattern = Pattern::java_regex(regex).unwrap();
            assert!(pattern.matches(yes) && !pattern.matches(no), "{regex}");
        }
        assert!(Pattern::java_regex("a(?!b)").unwrap_err().0.contains("look-around"));
        assert!(Pattern::java_regex(&"a".repeat(300_000)).unwrap_err().0.contains("longer than 256 KiB"));
    }
}
