//! Cuts an expression into tokens.

use dolmen_model::text::quote;
use dolmen_model::{Invalid, invalid};

/// Each comes before any that it starts with.
const SYMBOLS: [&str; 21] = [
    "->", "<=", ">=", "==", "!=", "&&", "||", "<", ">", "!", "+", "-", "*", "/", "%", "^", "(", ")", "[",
    "]", ",",
];

#[derive(Debug, Clone, PartialEq)]
pub enum Token<'s> {
    /// Digits alone. They are read with their sign, as the least long has no positive twin.
    Integer(&'s str),
    Double(f64),
    Text(String),
    /// A bare word: a column, a function, a type or a constant.
    Word(&'s str),
    /// A name in double quotes.
    Quoted(String),
    Symbol(&'static str),
}

/// The tokens, each with the text from its start to the end of the source.
pub fn tokenize(source: &str) -> Result<Vec<(Token<'_>, &str)>, Invalid> {
    let (mut tokens, mut rest) = (Vec::new(), source.trim_start());
    while let Some(first) = rest.chars().next() {
        let (token, after) = match first {
            '0'..='9' => number(rest)?,
            '\'' => unquote(rest, first).map(|(text, after)| (Token::Text(text), after))?,
            '"' => unquote(rest, first).map(|(name, after)| (Token::Quoted(name), after))?,
            _ if is_in_word(first) => {
                let (word, after) =
                    rest.split_at(rest.find(|letter| !is_in_word(letter)).unwrap_or(rest.len()));
                (Token::Word(word), after)
            }
            _ => match SYMBOLS.into_iter().find(|symbol| rest.starts_with(symbol)) {
                Some(symbol) => (Token::Symbol(symbol), &rest[symbol.len()..]),
                None if first == '=' => return Err(invalid!("compare with ==, at {}", quote(rest))),
                None => {
                    return Err(invalid!(
                        "unexpected {first:?} at {}; a name with this character needs double quotes",
                        quote(rest)
                    ));
                }
            },
        };
        tokens.push((token, rest));
        rest = after.trim_start();
    }
    Ok(tokens)
}

fn is_in_word(letter: char) -> bool {
    letter.is_ascii_alphanumeric() || matches!(letter, '_' | '$')
}

fn number(text: &str) -> Result<(Token<'_>, &str), Invalid> {
    fn after_digits(text: &str) -> &str {
        text.trim_start_matches(|letter: char| letter.is_ascii_digit())
    }
    let after_whole = after_digits(text);
    let mut rest = after_whole.strip_prefix('.').map_or(after_whole, after_digits);
    if let Some(exponent) = rest.strip_prefix(['e', 'E']) {
        rest = after_digits(exponent.strip_prefix(['+', '-']).unwrap_or(exponent));
    }
    let spelling = &text[..text.len() - rest.len()];
    if rest.len() == after_whole.len() {
        return Ok((Token::Integer(spelling), rest));
    }
    let double = spelling.parse().map_err(|_| invalid!("{} is not a number", quote(spelling)))?;
    Ok((Token::Double(double), rest))
}

/// Reads up to the closing `mark`. It collects UTF-16, in which `\u` spells some characters in two halves.
fn unquote(text: &str, mark: char) -> Result<(String, &str), Invalid> {
    let (mut letters, mut units) = (text[1..].chars(), Vec::new());
    loop {
        let letter = match letters.next() {
            None => return Err(invalid!("the quote at {} is not closed", quote(text))),
            Some(letter) if letter == mark => break,
            Some('\\') => match letters.next() {
                Some(letter @ ('\'' | '"' | '\\' | '/')) => letter,
                Some('b') => '\u{8}',
                Some('f') => '\u{c}',
                Some('n') => '\n',
                Some('r') => '\r',
                Some('t') => '\t',
                Some('u') => {
                    let unit =
                        (0..4).try_fold(0, |unit, _| Some(unit << 4 | letters.next()?.to_digit(16)? as u16));
                    units
                        .push(unit.ok_or_else(|| invalid!("\\u needs four hex digits, at {}", quote(text)))?);
                    continue;
                }
                _ => return Err(invalid!("unknown escape at {}; write a backslash twice", quote(text))),
            },
            Some(letter) => letter,
        };
        units.extend_from_slice(letter.encode_utf16(&mut [0; 2]));
    }
    let unquoted = String::from_utf16(&units)
        .map_err(|_| invalid!("a \\u escape spells half of a character, at {}", quote(text)))?;
    Ok((unquoted, letters.as_str()))
}
