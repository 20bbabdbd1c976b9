//! Finds the user and the password in Java's `sasl.jaas.config`. No error shows any of its text.

use std::iter::Peekable;
use std::str::Chars;

const MODULES: [&str; 2] = [".PlainLoginModule", ".ScramLoginModule"];

const MALFORMED: &str = "expected one login module, as in: \
    org.apache.kafka.common.security.plain.PlainLoginModule required username=\"…\" password=\"…\";";

/// Reads `MODULE FLAG name=value …;`.
pub fn credentials(config: &str) -> Result<(String, String), &'static str> {
    let mut rest = config.chars().peekable();
    let (module, _flag) = (word(&mut rest)?, word(&mut rest)?);
    if !MODULES.iter().any(|name| module.ends_with(name)) {
        return Err("only PlainLoginModule and ScramLoginModule are supported");
    }
    let (mut user, mut password) = (None, None);
    while !skip(&mut rest, ';') && rest.peek().is_some() {
        let name = word(&mut rest)?;
        if !skip(&mut rest, '=') {
            return Err(MALFORMED);
        }
        let value = word(&mut rest)?;
        match name.as_str() {
            "username" => user = Some(value),
            "password" => password = Some(value),
            "serviceName" => {}
            _ => return Err("only the options username and password are supported"),
        }
    }
    user.zip(password).filter(|_| rest.all(char::is_whitespace)).ok_or(MALFORMED)
}

/// Skips blanks, and then `mark` if it is next.
fn skip(rest: &mut Peekable<Chars<'_>>, mark: char) -> bool {
    while rest.next_if(|next| next.is_whitespace()).is_some() {}
    rest.next_if_eq(&mark).is_some()
}

/// Takes a bare word, or a string in either kind of quotes.
fn word(rest: &mut Peekable<Chars<'_>>) -> Result<String, &'static str> {
    let Some(quote) = ['"', '\''].into_iter().find(|quote| skip(rest, *quote)) else {
        let bare = std::iter::from_fn(|| rest.next_if(|next| !next.is_whitespace() && !"=;".contains(*next)));
        return Some(bare.collect::<String>()).filter(|word| !word.is_empty()).ok_or(MALFORMED);
    };
    let mut word = String::new();
    loop {
        word.push(match rest.next().ok_or(MALFORMED)? {
            end if end == quote => return Ok(word),
            '\\' => match rest.next().ok_or(MALFORMED)? {
                'n' => '\n',
                'r' => '\r',
                't' => '\t',
                'a' | 'b' | 'f' | 'v' | '0'..='7' => return Err("it has an escape that is not supported"),
                other => other,
            },
            other => other,
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_each_way_of_quoting() {
        let cases = [
            (r#"username="ann" password="a b;=\"\\";"#, r#"a b;="\"#),
            ("\n password = 'it\"s' \n username = 'ann' ; ", "it\"s"),
            ("username=ann password=bare", "bare"),
            (r#"username="ann" password="";"#, ""),
        ];
        for (options, password) in cases {
            let found = credentials(&format!("x.ScramLoginModule required {options}"));
            assert_eq!(found, Ok(("ann".into(), password.into())), "{options}");
        }
    }

    #[test]
    fn refuses_what_it_cannot_honour() {
        for config in [
            "",
            "com.sun.security.auth.module.JndiLoginModule required username=a password=b;",
            "x.PlainLoginModule required username=a;",
            "x.PlainLoginModule required username=a password=\"b;",
            "x.PlainLoginModule required username=a password;",
            "x.PlainLoginModule required username=a password=b; x.PlainLoginModule required;",
            "x.ScramLoginModule required username=a password=b tokenauth=true;",
        ] {
            assert!(credentials(config).is_err(), "{config}");
        }
    }
}
