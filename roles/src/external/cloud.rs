//! Clients of the clouds, set up from environment variables.
//!
//! Given no credentials, the library would ask the machine's metadata service for some. So each
//! client is built only once credentials are known to be there, or the user has allowed that.

use std::collections::BTreeMap;
use std::str::FromStr;
use std::sync::Arc;

use dolmen_model::{Invalid, invalid};
use object_store::aws::AmazonS3Builder;
use object_store::azure::{AzureConfigKey, MicrosoftAzureBuilder};
use object_store::gcp::GoogleCloudStorageBuilder;
use object_store::{ClientOptions, ObjectStore};
use url::{Host, Url};

use super::location::{Cloud, is_plain};
use super::transport::{Connector, client_options, retries, root_cause};

/// The variables of one cloud.
struct Names {
    prefix: &'static str,
    /// In order of precedence.
    endpoints: &'static [&'static str],
    /// The sets that are enough to sign in, each with the name that Azure's client has for it.
    credentials: &'static [(&'static [&'static str], &'static str)],
}

const AMAZON: Names = Names {
    prefix: "AWS_",
    endpoints: &["AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL", "AWS_ENDPOINT"],
    credentials: &[(&["AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"], "")],
};

const GOOGLE: Names = Names {
    prefix: "GOOGLE_",
    endpoints: &["GOOGLE_BASE_URL"],
    credentials: &[
        (&["GOOGLE_APPLICATION_CREDENTIALS"], ""),
        (&["GOOGLE_SERVICE_ACCOUNT"], ""),
        (&["GOOGLE_SERVICE_ACCOUNT_KEY"], ""),
        (&["GOOGLE_BEARER_TOKEN"], ""),
    ],
};

const AZURE: Names = Names {
    prefix: "AZURE_",
    endpoints: &["AZURE_STORAGE_ENDPOINT", "AZURE_ENDPOINT"],
    credentials: &[
        (&["AZURE_STORAGE_ACCOUNT_KEY"], "access_key"),
        (&["AZURE_STORAGE_SAS_TOKEN"], "sas_token"),
        (&["AZURE_STORAGE_TOKEN"], "bearer_token"),
        (&["AZURE_CLIENT_ID", "AZURE_CLIENT_SECRET", "AZURE_TENANT_ID"], "client_secret"),
    ],
};

const AZURE_ACCOUNT: &str = "AZURE_STORAGE_ACCOUNT_NAME";

/// What Azure's own tools call a variable, and what the library does.
const ALIASES: [(&str, &str); 3] = [
    ("AZURE_STORAGE_ACCOUNT", AZURE_ACCOUNT),
    ("AZURE_STORAGE_KEY", "AZURE_STORAGE_ACCOUNT_KEY"),
    ("IDENTITY_ENDPOINT", "AZURE_IDENTITY_ENDPOINT"),
];

/// What the environment says about one cloud.
pub struct Settings {
    cloud: Cloud,
    names: Names,
    vars: BTreeMap<String, String>,
}

impl Settings {
    pub fn new(cloud: Cloud, vars: impl IntoIterator<Item = (String, String)>) -> Self {
        let names = match cloud {
            Cloud::Amazon => AMAZON,
            Cloud::Google => GOOGLE,
            Cloud::Azure => AZURE,
        };
        let tidy = |(name, value): (String, String)| {
            let name = ALIASES.iter().find(|(alias, _)| *alias == name).map_or(&*name, |(_, usual)| usual);
            let value = value.trim();
            (name.starts_with(names.prefix) && !value.is_empty()).then(|| (name.into(), value.into()))
        };
        Self { cloud, vars: vars.into_iter().filter_map(tidy).collect(), names }
    }

    /// The values that no message may show.
    pub fn secrets(&self) -> Secrets {
        let is_secret = |(name, value): &(&String, &String)| {
            ["KEY", "SECRET", "TOKEN"].iter().any(|word| name.contains(word)) || value.contains("private_key")
        };
        Secrets(self.vars.iter().filter(is_secret).map(|(_, value)| value.clone()).collect())
    }

    /// Sends nothing.
    pub fn client(&self, bucket: &str, instance_credentials: bool) -> Result<Arc<dyn ObjectStore>, Invalid> {
        let credentials = self.credentials(instance_credentials)?;
        self.check_values()?;
        let options = self.client_options()?;
        // The builders have the same methods, but no trait.
        macro_rules! configured {
            ($builder:ty) => {
                self.known()
                    .fold(<$builder>::new().with_client_options(options), |builder, (key, value)| {
                        builder.with_config(key, value)
                    })
                    .with_retry(retries())
                    .with_http_connector(Connector)
            };
        }
        fn shared(store: impl ObjectStore) -> Arc<dyn ObjectStore> {
            Arc::new(store)
        }
        let built = match self.cloud {
            Cloud::Amazon => configured!(AmazonS3Builder).with_bucket_name(bucket).build().map(shared),
            Cloud::Google => {
                configured!(GoogleCloudStorageBuilder).with_bucket_name(bucket).build().map(shared)
            }
            Cloud::Azure => {
                if !self.vars.contains_key(AZURE_ACCOUNT) {
                    return Err(invalid!("set {AZURE_ACCOUNT} to the name of the storage account"));
                }
                let mut builder = configured!(MicrosoftAzureBuilder).with_container_name(bucket);
                if let Some(kind) = credentials {
                    // Otherwise other variables could put the machine's identity first.
                    builder = builder.with_config(AzureConfigKey::CredentialType, kind);
                }
                builder.build().map(shared)
            }
        };
        built.map_err(|error| {
            invalid!("check the {}* variables: {}", self.names.prefix, self.secrets().describe(&error))
        })
    }

    /// What makes a client of S3, once it has a connector.
    pub fn amazon(&self, bucket: &str, instance_credentials: bool) -> Result<AmazonS3Builder, Invalid> {
        self.credentials(instance_credentials)?;
        self.check_values()?;
        let builder = AmazonS3Builder::new().with_client_options(self.client_options()?);
        let builder = self.known().fold(builder, |builder, (key, value)| builder.with_config(key, value));
        Ok(builder.with_retry(retries()).with_bucket_name(bucket))
    }

    /// The variables that the library has a setting for.
    fn known<Key: FromStr>(&self) -> impl Iterator<Item = (Key, &String)> {
        self.vars.iter().filter_map(|(name, value)| Some((name.to_ascii_lowercase().parse().ok()?, value)))
    }

    /// The kind of the explicit credentials, or `None` if the machine's own are to be used.
    fn credentials(&self, instance_credentials: bool) -> Result<Option<&'static str>, Invalid> {
        let sets = self.names.credentials;
        let given = sets.iter().find(|(set, _)| set.iter().all(|name| self.vars.contains_key(*name)));
        if given.is_none() && !instance_credentials {
            let choices: Vec<_> = sets.iter().map(|(set, _)| set.join(" and ")).collect();
            return Err(invalid!(
                "there are no credentials; set {}, or pass --instance-credentials to use those that the \
                 cloud gives this machine",
                choices.join(", or ")
            ));
        }
        Ok(given.map(|(_, kind)| *kind))
    }

    /// The library panics on a value that cannot stand in a header or a host name.
    fn check_values(&self) -> Result<(), Invalid> {
        for (name, value) in &self.vars {
            let is_good = match name.as_str() {
                "AWS_REGION" | "AWS_DEFAULT_REGION" | AZURE_ACCOUNT => is_plain(value),
                "AWS_ACCESS_KEY_ID"
                | "AWS_TOKEN"
                | "AWS_SESSION_TOKEN"
                | "GOOGLE_BEARER_TOKEN"
                | "AZURE_STORAGE_TOKEN" => value.bytes().all(|byte| byte.is_ascii_graphic()),
                _ => true,
            };
            if !is_good {
                return Err(invalid!("{name} has a character that it cannot have, such as a space"));
            }
        }
        Ok(())
    }

    fn client_options(&self) -> Result<ClientOptions, Invalid> {
        let options = client_options();
        let endpoint = self.names.endpoints.iter().find_map(|name| self.vars.get_key_value(*name));
        let Some((name, text)) = endpoint else { return Ok(options) };
        let is_bare = !text.contains(['@', '?', '#'])
            && text.parse::<http::Uri>().is_ok_and(|uri| uri.scheme().is_some());
        let url = Url::parse(text).ok().filter(|url| is_bare && matches!(url.scheme(), "http" | "https"));
        let url = url.ok_or_else(|| {
            invalid!("{name} must be a URL like https://HOST:PORT, with no user, password or query")
        })?;
        let is_loopback = match url.host() {
            Some(Host::Ipv4(address)) => address.is_loopback(),
            Some(Host::Ipv6(address)) => address.is_loopback(),
            host => host == Some(Host::Domain("localhost")),
        };
        if is_loopback {
            // `HTTP_PROXY` must not carry plain text off the machine. Naming a proxy that serves no
            // host is the library's only way to ignore it.
            return Ok(options
                .with_allow_http(true)
                .with_proxy_url(text)
                .with_proxy_excludes("*,0.0.0.0/0,::/0"));
        }
        let allow = format!("{}ALLOW_HTTP", self.names.prefix);
        let is_allowed = self.vars.get(&allow).is_some_and(|value| {
            matches!(value.to_ascii_lowercase().as_str(), "true" | "1" | "on" | "yes" | "y")
        });
        if url.scheme() == "http" && !is_allowed {
            return Err(invalid!("{name} is not encrypted; use https, or set {allow}=true"));
        }
        Ok(options)
    }
}

/// Values to keep out of messages.
#[derive(Default)]
pub struct Secrets(Vec<String>);

impl Secrets {
    /// The library's error in one line that is safe to show.
    pub fn describe(&self, error: &object_store::Error) -> String {
        let (mut text, cause) = (error.to_string(), root_cause(error));
        if !text.contains(&cause) {
            text = format!("{text}: {cause}");
        }
        // Past its code, a server's refusal may repeat the request, signature and token included.
        if let Some((before, body)) = text.split_once('<') {
            let code = body.split_once("<Code>").and_then(|(_, rest)| rest.split('<').next());
            text = format!("{before}{}", code.unwrap_or_default());
        }
        // Hiding a value of a few letters would garble words, and so give it away.
        for secret in self.0.iter().filter(|secret| secret.len() >= 8) {
            text = text.replace(secret, "(hidden)");
        }
        text.split_whitespace().collect::<Vec<_>>().join(" ")
    }
}
