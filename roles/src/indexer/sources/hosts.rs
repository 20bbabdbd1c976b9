//! The hosts that a task may name.

use std::str::FromStr;

use dolmen_model::{Invalid, invalid};
use url::Url;

/// `HOST` for its usual ports, `HOST:PORT`, or either with `*.` before a domain for the names below it.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct AllowedHost {
    /// As a URL spells it. It starts with a dot if it stands for the names below a domain.
    host: String,
    port: Option<u16>,
}

impl FromStr for AllowedHost {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let (dot, rest) = text.trim().strip_prefix("*.").map_or(("", text.trim()), |domain| (".", domain));
        // A port that is usual for the scheme would be dropped, and none is for this one.
        let parse = |scheme| Url::parse(&format!("{scheme}://{rest}")).ok();
        let urls =
            parse("http").zip(parse("any")).filter(|_| !rest.contains(['/', '\\', '@', '?', '#', '*']));
        urls.filter(|(url, _)| dot.is_empty() || url.domain().is_some())
            .and_then(|(url, any)| Some(Self { host: format!("{dot}{}", url.host_str()?), port: any.port() }))
            .ok_or_else(|| invalid!("give a host such as example.com, *.example.com or 10.0.0.7:9000"))
    }
}

impl AllowedHost {
    fn allows(&self, url: &Url) -> bool {
        let is_host = match self.host.starts_with('.') {
            true => url.domain().is_some_and(|domain| domain.ends_with(&self.host)),
            false => url.host_str() == Some(&self.host),
        };
        is_host && self.port.map_or(url.port().is_none(), |port| url.port_or_known_default() == Some(port))
    }
}

/// Refuses a URL that no request may be sent to.
pub fn check(url: &Url, allowed: &[AllowedHost]) -> Result<(), Invalid> {
    if !matches!(url.scheme(), "http" | "https") {
        return Err(invalid!("only http and https URLs are read"));
    }
    if allowed.iter().any(|host| host.allows(url)) {
        return Ok(());
    }
    let port = url.port().map(|port| format!(":{port}")).unwrap_or_default();
    Err(invalid!(
        "{}{port} is not among the hosts that the node's --allow-hosts names",
        url.host_str().unwrap_or("")
    ))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_named_host_and_port_pass() {
        let allowed = ["Data.test", "*.cdn.test", "a.test:80", "[::1]:9000"].map(|it| it.parse().unwrap());
        let passes = |url: &&str| check(&url.parse().unwrap(), &allowed).is_ok();
        let good = [
            "https://DATA.test/x",
            "http://data.test:80",
            "https://a.b.cdn.test",
            "http://a.test",
            "http://[::1]:9000",
        ];
        assert!(good.iter().all(passes));
        let bad = [
            "https://data.test:8443",
            "https://data.test.other.test",
            "https://data.test@other.test",
            "https://other.test/#@data.test",
            "https://mycdn.test",
            "https://cdn.test",
            "https://a.test",
            "ftp://data.test",
        ];
        assert_eq!(bad.into_iter().find(passes), None);
        assert!(
            ["", "*", "*.10.0.0.1", "http://a", "a/b", "u@a", "a:x"]
                .iter()
                .all(|it| it.parse::<AllowedHost>().is_err())
        );
    }
}
