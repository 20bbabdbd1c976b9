//! A bucket that a task reads.

use std::sync::Arc;

use dolmen_ingest::S3Source;
use dolmen_model::{Invalid, invalid};
use object_store::aws::AmazonS3;
use url::Url;

use super::cloud::{Secrets, Settings};
use super::location::{Cloud, is_plain};
use super::transport::{Connector, DirectConnector};

#[derive(Clone)]
pub struct Bucket {
    pub client: AmazonS3,
    secrets: Arc<Secrets>,
}

impl Bucket {
    /// What the task leaves out comes from the node's environment, unless it names an `endpoint`: that gets
    /// nothing of the node's, and cannot redirect. It sends nothing.
    pub fn open(
        name: &str,
        source: &S3Source,
        endpoint: Option<&Url>,
        instance_credentials: bool,
    ) -> Result<Self, Invalid> {
        if !is_plain(name) {
            return Err(invalid!("a bucket's name has only letters, digits, '.', '-' and '_'"));
        }
        let own = std::env::vars_os()
            .filter_map(|(name, value)| Some((name.into_string().ok()?, value.into_string().ok()?)));
        let mut vars: Vec<(String, String)> = own.filter(|_| endpoint.is_none()).collect();
        let mut given = Vec::from_iter(source.region.as_deref().map(|region| ("AWS_REGION", region)));
        if let Some((id, secret, token)) = &source.keys {
            vars.retain(|(name, _)| !name.ends_with("_TOKEN"));
            given.extend([("AWS_ACCESS_KEY_ID", id.reveal()), ("AWS_SECRET_ACCESS_KEY", secret.reveal())]);
            given.extend(token.as_ref().map(|token| ("AWS_SESSION_TOKEN", token.reveal())));
        }
        if let Some(url) = endpoint {
            given.extend([
                ("AWS_ENDPOINT_URL", url.as_str().trim_end_matches('/')),
                ("AWS_ALLOW_HTTP", "true"),
            ]);
        }
        vars.extend(given.into_iter().map(|(name, value)| (name.into(), value.into())));
        let settings = Settings::new(Cloud::Amazon, vars);
        let builder = settings.amazon(name, instance_credentials)?;
        let builder = match endpoint {
            Some(_) => builder.with_http_connector(DirectConnector),
            None => builder.with_http_connector(Connector),
        };
        let secrets = Arc::new(settings.secrets());
        Ok(Self { client: builder.build().map_err(|error| Invalid(secrets.describe(&error)))?, secrets })
    }

    /// The library's error in one line that is safe to show.
    pub fn describe(&self, error: &object_store::Error) -> String {
        self.secrets.describe(error)
    }
}
