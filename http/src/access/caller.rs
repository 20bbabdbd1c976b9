//! Who has sent a request.

use axum::http::{HeaderMap, StatusCode, header};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use dolmen_metadata::{Right, Rights};
use dolmen_model::text::quote;
use dolmen_roles::Node;
use dolmen_roles::accounts::Identity;

use crate::error::ApiError;

/// In the extensions of every request to a route that is not public.
#[derive(Clone)]
pub enum Caller {
    /// The cluster has no users, so everything is allowed.
    Anyone,
    User(Identity),
}

impl Caller {
    /// `needs_users` keeps a node closed even if the cluster has none.
    pub async fn of(node: &Node, headers: &HeaderMap, needs_users: bool) -> Result<Self, ApiError> {
        if !needs_users && !node.accounts.has_users() {
            return Ok(Self::Anyone);
        }
        let refused = |why: &str| ApiError::new(StatusCode::UNAUTHORIZED, why);
        let given = headers.get(header::AUTHORIZATION).and_then(|it| it.to_str().ok()?.split_once(' '));
        let identity = match given.map(|(scheme, text)| (scheme.to_ascii_lowercase(), text.trim())) {
            Some((scheme, text)) if scheme == "bearer" => node
                .accounts
                .by_token(text)
                .ok_or_else(|| refused("the token is wrong, revoked or expired"))?,
            Some((scheme, text)) if scheme == "basic" => {
                // Some clients send Latin-1, whatever the challenge asks for.
                let pair = String::from_utf8(STANDARD.decode(text).unwrap_or_default())
                    .unwrap_or_else(|other| other.into_bytes().into_iter().map(char::from).collect());
                let malformed = || refused("Basic credentials must be NAME:PASSWORD in Base64");
                let (name, password) = pair.split_once(':').ok_or_else(malformed)?;
                let identity = node.accounts.by_password(name, password.as_bytes()).await?;
                identity.ok_or_else(|| refused("the user name or the password is wrong"))?
            }
            _ => return Err(refused("give a user name and a password (HTTP Basic), or a bearer token")),
        };
        Ok(Self::User(identity))
    }

    /// The user's name, if the cluster has users.
    pub fn name(&self) -> Option<&str> {
        if let Self::User(identity) = self { Some(&identity.name) } else { None }
    }

    pub fn rights(&self) -> Rights {
        if let Self::User(identity) = self { identity.user.rights.clone() } else { Rights::every() }
    }

    /// Whether it has a right on a data source or, for `None`, on all.
    pub fn may(&self, right: Right, data_source: Option<&str>) -> bool {
        if let Self::User(identity) = self { identity.user.rights.allow(right, data_source) } else { true }
    }

    pub fn sees(&self, data_source: &str) -> bool {
        self.may(Right::Read, Some(data_source))
    }

    /// Refuses the request unless it [`may`](Self::may).
    pub fn require(&self, right: Right, data_source: Option<&str>) -> Result<(), ApiError> {
        let what = || {
            data_source.map_or("all data sources".into(), |name| format!("the data source {}", quote(name)))
        };
        self.may(right, data_source).then_some(()).ok_or_else(|| self.lacks(right, &what()))
    }

    pub fn lacks(&self, right: Right, on: &str) -> ApiError {
        let (name, right) = (quote(self.name().unwrap_or_default()), right.name());
        ApiError::new(StatusCode::FORBIDDEN, format!("the user {name} lacks the right {right} on {on}"))
    }
}
