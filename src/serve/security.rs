//! The key, the certificate and the first user of `dolmen serve`.

use std::net::SocketAddr;
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use dolmen_http::Certificate;
use dolmen_roles::{ClusterKey, Node, read_pem};
use ureq::http::Uri;

use crate::secret;

const SECURITY: &str = "Security";

#[derive(clap::Args)]
#[group(id = "security")]
pub struct Options {
    /// The file from `dolmen keygen`, the same on every host. With it, all peer traffic is mutual TLS
    #[arg(long, value_name = "FILE", help_heading = SECURITY)]
    cluster_key: Option<PathBuf>,
    /// If the cluster has no users, make the user admin with the password in this file
    #[arg(long, value_name = "FILE", help_heading = SECURITY)]
    admin_password_file: Option<PathBuf>,
    /// Give the user admin that password and every right, even if there are users
    #[arg(long, requires = "admin_password_file", help_heading = SECURITY)]
    reset_admin: bool,
    /// Take only HTTPS, with this certificate chain in PEM. It is read again when it changes
    #[arg(long, value_name = "FILE", requires = "tls_key", help_heading = SECURITY)]
    tls_cert: Option<PathBuf>,
    /// The certificate's private key, in PEM
    #[arg(long, value_name = "FILE", requires = "tls_cert", help_heading = SECURITY)]
    tls_key: Option<PathBuf>,
    /// The other origins whose web pages may send requests, such as https://example.com
    #[arg(long, value_name = "URL,…", value_delimiter = ',', value_parser = origin, help_heading = SECURITY)]
    trust_origins: Vec<String>,
    /// Listen beyond loopback without a key or users. Anyone who can connect can then read and replace the data
    #[arg(long, help_heading = SECURITY)]
    insecure: bool,
}

/// An origin as browsers write it.
fn origin(text: &str) -> Result<String, &'static str> {
    let read = |uri: Uri| {
        let (scheme, authority) = (uri.scheme_str()?, uri.authority()?.as_str());
        let usual_port = [("http", ":80"), ("https", ":443")].into_iter().find(|it| it.0 == scheme)?.1;
        let is_bare = uri.path() == "/" && uri.query().is_none() && !authority.contains(['@', '*']);
        is_bare.then(|| format!("{scheme}://{}", authority.trim_end_matches(usual_port)))
    };
    text.trim().parse().ok().and_then(read).ok_or("give a scheme and a host, such as https://example.com")
}

/// What the flags name, read before anything listens or is stored.
pub struct Security {
    pub key: Option<ClusterKey>,
    pub http: dolmen_http::Options,
    admin_password: Option<String>,
    resets_admin: bool,
    is_insecure: bool,
}

impl Options {
    pub fn read(&self) -> Result<Security> {
        let read_key = |path: &PathBuf| {
            let key = read_pem(path).and_then(|text| ClusterKey::from_pem(&text));
            key.with_context(|| format!("cannot read the cluster key {}", path.display()))
        };
        let files = self.tls_cert.as_ref().zip(self.tls_key.as_ref());
        let mut http = dolmen_http::Options::default();
        http.certificate = files.map(|(chain, key)| Certificate::open(chain, key)).transpose()?;
        http.trusted_origins = self.trust_origins.clone();
        Ok(Security {
            key: self.cluster_key.as_ref().map(read_key).transpose()?,
            http,
            admin_password: self.admin_password_file.as_deref().map(secret::read_password).transpose()?,
            resets_admin: self.reset_admin,
            is_insecure: self.insecure,
        })
    }
}

impl Security {
    fn is_needed(&self, addresses: &[SocketAddr]) -> bool {
        !self.is_insecure && addresses.iter().any(|address| !address.ip().is_loopback())
    }

    /// Fails if the node may not listen on `name`, which resolves to `addresses`.
    pub fn check_address(&self, name: &str, addresses: &[SocketAddr]) -> Result<()> {
        ensure!(
            self.key.is_some() || !self.is_needed(addresses),
            "{name} is not a loopback address, so the node needs a key and users: run `dolmen keygen`, and give \
             --cluster-key and --admin-password-file. Or add --insecure, and anyone who can connect can read and \
             replace the data"
        );
        Ok(())
    }

    /// Only a node that has entered its cluster knows whether that has users.
    pub async fn settle_users(&mut self, node: &Node, http: SocketAddr, peer: SocketAddr) -> Result<()> {
        if let Some(password) = self.admin_password.take() {
            node.accounts.provide_admin(&password, self.resets_admin).await?;
        }
        if self.resets_admin {
            tracing::warn!("the user admin has been reset; take --reset-admin away before the next start");
        }
        if self.key.is_none() && node.accounts.has_users() {
            tracing::warn!("without --cluster-key, whoever can reach the peer port needs no password");
        }
        self.http.needs_users = self.is_needed(&[http, peer]);
        ensure!(
            node.accounts.has_users() || !self.http.needs_users,
            "the node listens beyond loopback, and the cluster has no users: give --admin-password-file. Or add \
             --insecure, and anyone who can connect can read and replace the data"
        );
        if self.is_needed(&[http]) && self.http.certificate.is_none() {
            tracing::warn!(
                "without --tls-cert, or a proxy that adds TLS, passwords cross the network in the clear"
            );
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_origins_as_browsers_write_them() {
        let read =
            ["https://a.example/", "https://a.example:443", " http://a:8080"].map(|it| origin(it).unwrap());
        assert_eq!(read, ["https://a.example", "https://a.example", "http://a:8080"]);
        assert!(
            ["*", "a.example", "https://*.example", "https://a/b", "ftp://a"]
                .map(origin)
                .iter()
                .all(Result::is_err)
        );
    }
}
