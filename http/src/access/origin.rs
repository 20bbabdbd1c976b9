//! Keeping other sites' pages from using a browser's way to the node, or its stored password.

use std::net::IpAddr;

use axum::http::{HeaderMap, Method, header};

/// Why a request is refused, if it is. `trusted` are origins such as `https://example.com`.
///
/// Only what a browser says is judged, so other programs pass.
pub fn refusal(
    method: &Method,
    headers: &HeaderMap,
    trusted: &[String],
    is_open_on_loopback: bool,
) -> Option<&'static str> {
    let get = |name: &str| headers.get(name).map(|value| value.to_str().unwrap_or("?"));
    let (origin, host, site) = (get("origin"), get("host").unwrap_or_default(), get("sec-fetch-site"));
    let is_at_host =
        |origin: &str| origin.split_once("://").is_some_and(|it| it.1.eq_ignore_ascii_case(host));
    if origin.is_some_and(|origin| trusted.iter().any(|it| it.eq_ignore_ascii_case(origin))) {
        return None;
    }
    // A site can point its own name at loopback, and is then of the same origin as the node.
    if is_open_on_loopback
        && !is_local(host)
        && is_browser(headers)
        && !trusted.iter().any(|it| is_at_host(it))
    {
        return Some(
            "a node without users answers browsers only at localhost or an IP address; add this name to \
             --trust-origins",
        );
    }
    let is_own = match site {
        Some("same-origin" | "none") => true,
        // A link may lead to the console. The page that had the link cannot read the answer.
        Some(_) => method == Method::GET && get("sec-fetch-dest") == Some("document"),
        None => origin.is_none_or(is_at_host),
    };
    (!is_own)
        .then_some("the request comes from a page of another origin, which --trust-origins does not list")
}

/// Whether nobody else can decide where the name in a `Host` header leads.
fn is_local(host: &str) -> bool {
    let name = match host.strip_prefix('[') {
        Some(rest) => rest.split(']').next(),
        None => host.split(':').next(),
    };
    let name = name.unwrap_or_default().to_ascii_lowercase();
    name == "localhost" || name.ends_with(".localhost") || name.parse::<IpAddr>().is_ok()
}

/// A page cannot keep its browser from sending all of these, nor from sending `Origin` with a change.
fn is_browser(headers: &HeaderMap) -> bool {
    let has = |name| headers.contains_key(name);
    has(header::ORIGIN.as_str())
        || has("sec-fetch-site")
        || headers.get(header::USER_AGENT).is_some_and(|agent| agent.to_str().is_ok_and(|it| it.contains("Gecko")))
        // Node.js sends `*`, and always says how it fetches.
        || (has(header::ACCEPT_LANGUAGE.as_str()) && !has("sec-fetch-mode"))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn passes(method: Method, headers: &[(&'static str, &str)], is_open: bool) -> bool {
        let mut map = HeaderMap::new();
        for (name, value) in [("host", "127.0.0.1:8888")].iter().chain(headers) {
            map.insert(*name, value.parse().unwrap());
        }
        refusal(&method, &map, &["https://dash.example".into()], is_open).is_none()
    }

    #[test]
    fn only_the_nodes_own_pages_and_trusted_ones_pass() {
        for is_open in [true, false] {
            let post = |headers: &[_]| passes(Method::POST, headers, is_open);
            assert!(post(&[]) && post(&[("origin", "http://127.0.0.1:8888")]));
            assert!(post(&[("origin", "https://proxy.example"), ("sec-fetch-site", "same-origin")]));
            assert!(post(&[("origin", "https://dash.example"), ("sec-fetch-site", "cross-site")]));
            assert!(!post(&[("origin", "http://127.0.0.1:3000")]) && !post(&[("origin", "null")]));
            assert!(!post(&[("sec-fetch-site", "same-site"), ("sec-fetch-dest", "document")]));
            let get = |to| {
                passes(Method::GET, &[("sec-fetch-site", "cross-site"), ("sec-fetch-dest", to)], is_open)
            };
            assert_eq!(["document", "iframe", "script"].map(get), [true, false, false]);
        }
    }

    #[test]
    fn an_open_node_answers_browsers_only_under_local_names() {
        let get = |host, is_open| passes(Method::GET, &[("host", host), ("accept-language", "en")], is_open);
        assert!(
            ["localhost:1", "a.LOCALHOST", "[::1]:1", "127.0.0.2:1", "dash.example"]
                .iter()
                .all(|it| get(it, true))
        );
        assert!(
            ["other.example:1", "127.0.0.1.example", "localhost.example"].iter().all(|it| !get(it, true))
        );
        assert!(get("other.example:1", false));
        assert!(passes(
            Method::POST,
            &[("host", "proxied.example"), ("user-agent", "Mozilla/5.0 PowerShell/7")],
            true
        ));
    }
}
