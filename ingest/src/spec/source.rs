//! Reads Druid's `inputSource`.
//!
//! No error here repeats a credential, or a URL, which may hold one.

use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;

use dolmen_model::json::{Fields, Json};
use dolmen_model::{Interval, Invalid};
use dolmen_query::expr::Compiler;

use super::read_name;
use crate::input::{SegmentFilter, Source};

/// Text that is not to be shown.
#[derive(Clone)]
pub struct Secret(String);

impl Secret {
    /// The text itself.
    pub fn reveal(&self) -> &str {
        &self.0
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("(hidden)")
    }
}

/// An input that takes a network or a cluster to read, which the caller of [`load`](crate::load) has.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub enum Remote {
    /// Files on web servers.
    Http(HttpSource),
    /// Objects in buckets.
    S3(S3Source),
    /// The rows of a data source, which [`LoadSpec::segment_input`](crate::LoadSpec::segment_input) reads.
    Druid(DruidSource),
}

/// Druid's `http` source.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct HttpSource {
    /// As they were given. There is at least one.
    pub uris: Vec<Secret>,
    /// A user and a password.
    pub login: Option<(Secret, Secret)>,
    /// Each with its name.
    pub headers: Vec<(String, Secret)>,
}

/// Druid's `s3` source.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct S3Source {
    /// Each is a bucket and a key. There is at least one.
    pub places: Vec<(String, String)>,
    /// Whether the keys are only how the wanted ones begin.
    pub are_prefixes: bool,
    /// What the whole key of each wanted object matches.
    pub glob: Option<String>,
    /// An access key's id, its secret, and the token of a session.
    pub keys: Option<(Secret, Secret, Option<Secret>)>,
    /// A URL.
    pub endpoint: Option<Secret>,
    /// Such as `eu-west-1`.
    pub region: Option<String>,
}

/// Druid's `druid` source.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct DruidSource {
    /// What is read.
    pub data_source: String,
    /// Where.
    pub interval: Interval,
    pub(crate) filter: Option<Arc<SegmentFilter>>,
}

pub fn read_source(source: &Fields<'_>) -> Result<Source, Invalid> {
    source.refuse(&["systemFields"])?;
    let kind = source.required("type")?;
    Ok(match kind.text()? {
        "inline" => Source::Inline(source.required("data")?.text()?.as_bytes().into()),
        "local" => read_local(source)?,
        "http" => Source::Remote(Remote::Http(read_http(source)?)),
        "s3" => Source::Remote(Remote::S3(read_s3(source)?)),
        "druid" => Source::Remote(Remote::Druid(read_druid(source)?)),
        _ => return Err(kind.unsupported("input source", &["local", "inline", "http", "s3", "druid"])),
    })
}

fn read_local(source: &Fields<'_>) -> Result<Source, Invalid> {
    let path = |json: &Json<'_>| json.text().map(PathBuf::from);
    let search = match source.optional("baseDir", path)? {
        Some(directory) => Some((directory, source.required("filter")?.text()?.into())),
        None => None,
    };
    let files = source.list("files", path)?;
    if search.is_none() && files.is_empty() {
        return Err(source.error("a local source needs baseDir and filter, or files"));
    }
    Ok(Source::Local { search, files })
}

fn read_http(source: &Fields<'_>) -> Result<HttpSource, Invalid> {
    let uris = read_list(source, "uris", read_hidden)?;
    if uris.is_empty() {
        return Err(source.error("an http source needs uris"));
    }
    let user = source.optional("httpAuthenticationUsername", read_hidden)?;
    let login = match (user, source.optional("httpAuthenticationPassword", read_password)?) {
        (None, Some(_)) => return Err(source.error("the field \"httpAuthenticationUsername\" is missing")),
        (user, password) => user.map(|user| (user, password.unwrap_or(Secret(String::new())))),
    };
    let headers = source.optional("requestHeaders", |json| {
        let header = |(name, value): (&String, &serde_json::Value)| {
            Some((name.clone(), Secret(value.as_str()?.into())))
        };
        let headers = json.value().as_object().and_then(|headers| headers.iter().map(header).collect());
        headers.ok_or_else(|| json.error("expected an object of strings"))
    })?;
    Ok(HttpSource { uris, login, headers: headers.unwrap_or_default() })
}

fn read_s3(source: &Fields<'_>) -> Result<S3Source, Invalid> {
    source.refuse(&["proxyConfig", "filter"])?;
    let uri = |json: &Json<'_>| {
        let rest =
            json.value().as_str().and_then(|uri| uri.strip_prefix("s3://").or(uri.strip_prefix("s3a://")));
        let rest = rest.ok_or_else(|| json.error("expected a URL such as s3://BUCKET/KEY"))?;
        let (bucket, key) = rest.split_once('/').unwrap_or((rest, ""));
        Ok((bucket.into(), percent_encoding::percent_decode_str(key).decode_utf8_lossy().into_owned()))
    };
    let object = |json: &Json<'_>| {
        read_object(json, |it| {
            Ok((it.required("bucket")?.text()?.into(), it.required("path")?.text()?.into()))
        })
    };
    let lists = [
        read_list(source, "prefixes", uri)?,
        read_list(source, "uris", uri)?,
        read_list(source, "objects", object)?,
    ];
    let are_prefixes = !lists[0].is_empty();
    let mut given = lists.into_iter().filter(|list| !list.is_empty());
    let places = (given.next().filter(|_| given.next().is_none()))
        .ok_or_else(|| source.error(r#"give one of "uris", "prefixes" and "objects""#))?;
    let keys = source.optional("properties", |json| read_object(json, read_keys))?.flatten();
    let protocol = |config: &Fields<'_>| {
        config.optional("protocol", |it| it.choice("protocol", &[("https", "https"), ("http", "http")]))
    };
    let protocol =
        source.optional("clientConfig", |json| json.object(protocol))?.flatten().unwrap_or("https");
    let endpoint = |config: &Fields<'_>| {
        let whole =
            |Secret(url)| Secret(if url.contains("://") { url } else { format!("{protocol}://{url}") });
        let region = config.optional("signingRegion", |json| match json.text()? {
            region if region.bytes().all(|it| it.is_ascii_alphanumeric() || it == b'-') => Ok(region.into()),
            _ => Err(json.expected("a region such as eu-west-1")),
        })?;
        Ok((config.optional("url", read_hidden)?.map(whole), region))
    };
    let (endpoint, region) =
        source.optional("endpointConfig", |json| read_object(json, endpoint))?.unwrap_or_default();
    if endpoint.is_some() && keys.is_none() {
        return Err(
            source.error("endpointConfig.url needs keys in properties, as the node's own are not sent there")
        );
    }
    let glob = source.optional("objectGlob", |json| match json.text()? {
        glob if glob.contains(['[', '{', '\\']) || glob.len() > 1_024 => {
            Err(json.error("only *, ** and ? are supported, in up to 1024 bytes"))
        }
        glob => Ok(glob.into()),
    })?;
    Ok(S3Source { places, are_prefixes, glob, keys, endpoint, region })
}

fn read_keys(properties: &Fields<'_>) -> Result<Option<(Secret, Secret, Option<Secret>)>, Invalid> {
    properties.refuse(&["assumeRoleArn", "assumeRoleExternalId"])?;
    let key = |name| {
        properties.optional(name, |json| match read_password(json)? {
            key if !key.0.is_empty() && key.0.bytes().all(|byte| byte.is_ascii_graphic()) => Ok(key),
            _ => Err(json.error("it is empty, or has a character that it cannot have, such as a space")),
        })
    };
    match (key("accessKeyId")?, key("secretAccessKey")?, key("sessionToken")?) {
        (Some(id), Some(secret), token) => Ok(Some((id, secret, token))),
        (None, None, None) => Ok(None),
        _ => Err(properties.error("give both accessKeyId and secretAccessKey")),
    }
}

/// As in Druid, `dimensions` and `metrics` are left from older releases and choose nothing.
fn read_druid(source: &Fields<'_>) -> Result<DruidSource, Invalid> {
    source.refuse(&["segments"])?;
    let compiler = Compiler::default();
    let filter = source.optional("filter", |filter| compiler.filter(filter))?;
    Ok(DruidSource {
        data_source: read_name(&source.required("dataSource")?)?,
        interval: source.required("interval")?.parse(Interval::parse)?,
        filter: filter.map(|filter| Arc::new(SegmentFilter { filter, names: compiler.names() })),
    })
}

/// A provider that reads the node's environment would let any task send it anywhere.
fn read_password(json: &Json<'_>) -> Result<Secret, Invalid> {
    if !json.value().is_object() {
        return read_hidden(json);
    }
    json.object(|provider| {
        provider.optional("type", |kind| kind.choice("password provider", &[("default", ())]))?;
        read_hidden(&provider.required("password")?)
    })
}

fn read_hidden(json: &Json<'_>) -> Result<Secret, Invalid> {
    json.value().as_str().map(|text| Secret(text.into())).ok_or_else(|| json.error("expected a string"))
}

fn read_list<T>(
    source: &Fields<'_>,
    name: &'static str,
    read: impl FnMut(&Json<'_>) -> Result<T, Invalid>,
) -> Result<Vec<T>, Invalid> {
    match source.get(name) {
        Some(json) if !json.value().is_array() => Err(json.error("expected a list")),
        _ => source.list(name, read),
    }
}

fn read_object<T>(
    json: &Json<'_>,
    read: impl FnOnce(&Fields<'_>) -> Result<T, Invalid>,
) -> Result<T, Invalid> {
    if json.value().is_object() { json.object(read) } else { Err(json.error("expected an object")) }
}
