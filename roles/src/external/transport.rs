//! How requests to a cloud are timed and repeated, and which of their failures are outages.

use std::error::Error as StdError;
use std::io::{self, ErrorKind};
use std::iter::successors;
use std::time::Duration;

use object_store::client::{
    HttpClient, HttpConnector, HttpError, HttpErrorKind, HttpRequest, HttpResponse, HttpService,
    ReqwestConnector,
};
use object_store::{BackoffConfig, ClientOptions, RetryConfig};
use reqwest::StatusCode;

/// How long an answer may take to begin, and how long it may then pause.
pub const SILENCE_MAX: Duration = Duration::from_secs(30);

pub fn retries() -> RetryConfig {
    let backoff = BackoffConfig {
        init_backoff: Duration::from_millis(100),
        max_backoff: Duration::from_secs(2),
        base: 2.,
    };
    // The time runs out before the count does.
    RetryConfig { backoff, max_retries: 200, retry_timeout: Duration::from_secs(20) }
}

/// A whole request has no deadline, as a big download may take any time.
pub fn client_options() -> ClientOptions {
    ClientOptions::new().with_timeout_disabled().with_read_timeout(SILENCE_MAX)
}

/// Makes clients that report every passing failure as an [`HttpError`] that is worth a retry.
///
/// On its own the library does not repeat a request that may have arrived, though all of ours can be
/// repeated, and its errors do not tell an overloaded server from a refusal.
#[derive(Debug)]
pub struct Connector;

impl HttpConnector for Connector {
    fn connect(&self, options: &ClientOptions) -> object_store::Result<HttpClient> {
        choose_cryptography();
        Ok(HttpClient::new(Client(ReqwestConnector::default().connect(options)?)))
    }
}

/// The same, with a [`direct_client`].
#[derive(Debug)]
pub struct DirectConnector;

impl HttpConnector for DirectConnector {
    fn connect(&self, _: &ClientOptions) -> object_store::Result<HttpClient> {
        let client =
            direct_client().map_err(|it| object_store::Error::Generic { store: "S3", source: it.into() })?;
        Ok(HttpClient::new(Client(HttpClient::new(client))))
    }
}

/// A client that talks to the host of a request and to no other: it has no proxy, and follows no redirect.
pub fn direct_client() -> reqwest::Result<reqwest::Client> {
    direct_builder().build()
}

/// The settings of a [`direct_client`].
pub fn direct_builder() -> reqwest::ClientBuilder {
    choose_cryptography();
    let builder = reqwest::Client::builder().no_proxy().redirect(reqwest::redirect::Policy::none());
    builder.user_agent("dolmen").connect_timeout(SILENCE_MAX).read_timeout(SILENCE_MAX)
}

fn choose_cryptography() {
    // This fails only if it has been done already.
    let _ = crate::cryptography().install_default();
}

#[derive(Debug)]
struct Client(HttpClient);

#[async_trait::async_trait]
impl HttpService for Client {
    async fn call(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        let passing = |cause: String| HttpError::new(HttpErrorKind::Request, io::Error::other(cause));
        let response = self.0.execute(request).await.map_err(|error| passing(root_cause(&error)))?;
        let status = response.status();
        if (status.is_server_error() && status != StatusCode::NOT_IMPLEMENTED)
            || matches!(status, StatusCode::TOO_MANY_REQUESTS | StatusCode::REQUEST_TIMEOUT)
        {
            return Err(passing(format!("the server answered {status}")));
        }
        Ok(response)
    }
}

fn causes<'a>(error: &'a (dyn StdError + 'static)) -> impl Iterator<Item = &'a (dyn StdError + 'static)> {
    successors(Some(error), |&error| error.source())
}

/// Such as "Connection refused", which the errors around it leave out.
pub fn root_cause(error: &(dyn StdError + 'static)) -> String {
    causes(error).last().unwrap_or(error).to_string()
}

/// Whether the same call may succeed later with nothing changed.
pub fn is_outage(error: &object_store::Error) -> bool {
    use ErrorKind::{HostUnreachable, NetworkDown, NotConnected, StaleNetworkFileHandle, TimedOut};
    causes(error).any(|cause| {
        let kind = cause.downcast_ref::<io::Error>().map(io::Error::kind);
        cause.is::<HttpError>()
            || matches!(
                kind,
                Some(HostUnreachable | NetworkDown | NotConnected | StaleNetworkFileHandle | TimedOut)
            )
    })
}

/// Whether the object is missing. A missing bucket has the same status, but says nothing of the object.
pub fn is_absent(error: &object_store::Error) -> bool {
    matches!(error, object_store::Error::NotFound { source, .. }
        if !["<Code>NoSuchBucket<", "<Code>ContainerNotFound<"].iter().any(|code| source.to_string().contains(code)))
}
