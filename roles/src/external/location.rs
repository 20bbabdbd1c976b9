//! The address of external storage.

use std::fmt;
use std::path::{Component, Path, PathBuf};
use std::str::FromStr;

use dolmen_model::{Invalid, invalid};
use object_store::path::Path as Name;
use percent_encoding::{AsciiSet, CONTROLS, percent_decode_str, utf8_percent_encode};

const FORMS: &str = "a path, file:///DIR, s3://BUCKET/PREFIX, gs://BUCKET/PREFIX or az://CONTAINER/PREFIX";

/// What would end a URL's path, or change its meaning.
const ESCAPED: &AsciiSet = &CONTROLS.add(b' ').add(b'#').add(b'%').add(b'?');

/// A directory, or a prefix in a bucket. It has one spelling, so equal places compare equal, and it
/// never holds a secret.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Location {
    /// `None` for a directory.
    pub(super) bucket: Option<(Cloud, String)>,
    /// The path within the bucket, or within the file system.
    pub(super) prefix: Name,
    dir: Option<PathBuf>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Cloud {
    Amazon,
    Google,
    Azure,
}

impl Cloud {
    fn scheme(self) -> &'static str {
        match self {
            Self::Amazon => "s3",
            Self::Google => "gs",
            Self::Azure => "az",
        }
    }
}

impl Location {
    /// The directory, unless this is a bucket.
    pub fn local_dir(&self) -> Option<&Path> {
        self.dir.as_deref()
    }

    fn of_dir(path: &Path) -> Result<Self, Invalid> {
        let absolute =
            std::path::absolute(path).map_err(|cause| invalid!("cannot use the storage path: {cause}"))?;
        let mut dir = PathBuf::new();
        for component in absolute.components() {
            if component == Component::ParentDir {
                // The parent of a symbolic link is that of its target.
                dir = dir.canonicalize().unwrap_or(dir);
                dir.pop();
            } else {
                dir.push(component);
            }
        }
        let prefix = Name::from_absolute_path(&dir)
            .map_err(|_| invalid!("a storage path must be UTF-8, with no control characters"))?;
        Ok(Self { bucket: None, prefix, dir: Some(dir) })
    }
}

/// Whether `name` can stand in a path or a URL as it is, and mean only itself.
pub(super) fn is_plain(name: &str) -> bool {
    (1..=222).contains(&name.len())
        && !name.starts_with('.')
        && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"._-".contains(&byte))
}

// No error repeats any of the text, as a wrong URL may have a secret anywhere.
impl FromStr for Location {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let Some((scheme, rest)) = text.split_once("://") else {
            // `s3:/bucket` is a slip, and must not become a directory on one node.
            if text.is_empty() || text.split('/').next().is_some_and(|first| first.contains(':')) {
                return Err(invalid!("a storage location must be {FORMS}"));
            }
            return Self::of_dir(Path::new(text));
        };
        let (host, path) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
        if host.contains(['@', ':']) || rest.contains(['?', '#']) {
            return Err(invalid!(
                "a storage URL cannot have a user, a password, a port, a query or a fragment; \
                 give credentials and the endpoint in environment variables"
            ));
        }
        let path = percent_decode_str(path)
            .decode_utf8()
            .map_err(|_| invalid!("the path of a storage URL must be UTF-8"))?;
        if scheme.eq_ignore_ascii_case("file") {
            if !matches!(host, "" | "localhost") || path.is_empty() {
                return Err(invalid!("a file URL needs an absolute path, as in file:///mnt/dolmen"));
            }
            return Self::of_dir(Path::new(&*path));
        }
        let cloud = [Cloud::Amazon, Cloud::Google, Cloud::Azure]
            .into_iter()
            .find(|cloud| scheme.eq_ignore_ascii_case(cloud.scheme()))
            .ok_or_else(|| invalid!("the storage URL's scheme is not supported; use {FORMS}"))?;
        if !is_plain(host) {
            return Err(invalid!(
                "a storage URL needs a bucket's name, of letters, digits, '.', '-' and '_'"
            ));
        }
        let prefix = Name::parse(path.trim_matches('/')).map_err(|_| {
            invalid!("a storage URL's prefix cannot have a control character, or an empty, '.' or '..' part")
        })?;
        Ok(Self { bucket: Some((cloud, host.into())), prefix, dir: None })
    }
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let prefix = utf8_percent_encode(self.prefix.as_ref(), ESCAPED);
        match &self.bucket {
            None => write!(f, "file:///{prefix}"),
            Some((cloud, bucket)) if self.prefix.is_root() => write!(f, "{}://{bucket}", cloud.scheme()),
            Some((cloud, bucket)) => write!(f, "{}://{bucket}/{prefix}", cloud.scheme()),
        }
    }
}
