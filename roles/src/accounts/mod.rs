//! Who is asking, and changes to users and their tokens.
//!
//! Credentials are checked against this node's copy of the catalog, which costs no call and needs no
//! quorum. A change is answered only when every node within reach has it.

mod forms;
mod passwords;

use std::sync::Arc;
use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use dolmen_consensus::peer::Call;
use dolmen_metadata::{Command, Refusal, Rights, Token, User, UserChange, Users};
use dolmen_model::Timestamp;
use dolmen_model::text::quote;
pub use forms::{TokenForm, UserForm, check_password, rights_to_json};
use futures::future::join_all;
use passwords::Passwords;
use ring::rand::SystemRandom;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use tokio::time::{Instant, sleep};

use crate::Error;
use crate::links::{Links, Patience};
use crate::store::{RETRY_AFTER, Store, now};

/// The user that a password file makes.
pub const ADMIN: &str = "admin";
/// Scanners for leaked secrets can know a token by it.
const TOKEN_PREFIX: &str = "dolmen_";
/// Long enough for the other nodes to start, and to say that they know of users.
const WAIT_FOR_OTHERS: Duration = Duration::from_secs(60);

/// Answered once the node has every change acknowledged so far.
#[derive(Serialize, Deserialize)]
struct CatchUp {}

impl Call for CatchUp {
    const NAME: &'static str = "catch-up";
    type Reply = Result<(), Error>;
}

/// A user whose credentials have been checked.
#[derive(Clone)]
#[non_exhaustive]
pub struct Identity {
    /// Its name.
    pub name: Arc<str>,
    /// What it may do.
    pub user: Arc<User>,
    /// Whether it gave a token, and not its password.
    pub is_by_token: bool,
}

/// A token that has just been made. Its text is never shown again.
#[non_exhaustive]
pub struct NewToken {
    /// What lists show of it.
    pub id: Arc<str>,
    /// What a client sends.
    pub text: String,
    /// When it stops working.
    pub expires: Option<Timestamp>,
}

/// A node's way to the cluster's users.
pub struct Accounts {
    store: Store,
    links: Links,
    passwords: Passwords,
}

impl Accounts {
    pub(crate) fn new((store, links): (Store, Links)) -> Result<Self, Error> {
        let own = store.clone();
        links.peers.handle(move |CatchUp {}| {
            let store = own.clone();
            async move { Ok(store.read().await.map(drop)?) }
        });
        Ok(Self { store, links, passwords: Passwords::new()? })
    }

    /// Whether the cluster has users, and so asks for credentials.
    pub fn has_users(&self) -> bool {
        !self.store.latest().users().is_empty()
    }

    /// The user, if this is its password.
    pub async fn by_password(&self, name: &str, password: &[u8]) -> Result<Option<Identity>, Error> {
        let user = self.store.latest().users().get(name).cloned();
        let matches =
            self.passwords.matches(password, user.as_ref().and_then(|it| it.password.as_ref())).await?;
        Ok(user.filter(|_| matches).map(|user| Identity { name: name.into(), user, is_by_token: false }))
    }

    /// The user whose token this is, unless it has expired.
    pub fn by_token(&self, text: &str) -> Option<Identity> {
        let (catalog, (id, _)) = (self.store.latest(), text.strip_prefix(TOKEN_PREFIX)?.split_once('_')?);
        // The time of comparing digests tells nothing of the text.
        let token = catalog.users().token(id).filter(|it| it.digest == digest(text) && it.is_valid(now()))?;
        let user = catalog.users().get(&token.user)?.clone();
        Some(Identity { name: token.user.clone(), user, is_by_token: true })
    }

    /// The users with every change acknowledged so far, and the time.
    pub async fn users(&self) -> Result<(Users, Timestamp), Error> {
        Ok((self.store.read().await?.users().clone(), now()))
    }

    /// Makes a user, or changes one.
    pub async fn put(&self, name: &str, form: UserForm) -> Result<Result<(), Refusal>, Error> {
        forms::check_name(name)?;
        let password = match &form.password {
            Some(password) => Some(self.passwords.hash(password).await?),
            None => None,
        };
        self.change(UserChange::Put { name: name.into(), password, rights: form.rights }).await
    }

    /// Removes a user and its tokens.
    pub async fn remove(&self, name: &str) -> Result<Result<(), Refusal>, Error> {
        self.change(UserChange::Remove(name.into())).await
    }

    /// Makes a token that has whatever rights its user has when it is used.
    pub async fn add_token(&self, user: &str, form: TokenForm) -> Result<Result<NewToken, Refusal>, Error> {
        let id: Arc<str> = format!("{:016x}", u64::from_le_bytes(random()?)).into();
        let text = format!("{TOKEN_PREFIX}{id}_{}", URL_SAFE_NO_PAD.encode(random::<32>()?));
        let at = now();
        let expires = form.life.map(|life| at + life.as_millis() as Timestamp);
        let token = Token { user: user.into(), label: form.label, digest: digest(&text), expires };
        let outcome = self.change(UserChange::AddToken { id: id.clone(), token, at }).await?;
        Ok(outcome.map(|()| NewToken { id, text, expires }))
    }

    /// Revokes a token.
    pub async fn remove_token(&self, user: &str, id: &str) -> Result<Result<(), Refusal>, Error> {
        self.change(UserChange::RemoveToken { user: user.into(), id: id.into() }).await
    }

    /// Makes [`ADMIN`] if there are no users or, if it `resets`, whatever there is.
    pub async fn provide_admin(&self, password: &str, resets: bool) -> Result<(), Error> {
        if self.has_users() && !resets {
            return Ok(());
        }
        check_password(password)?;
        let (name, password) = (ADMIN.into(), self.passwords.hash(password).await?);
        let change = match resets {
            true => UserChange::Put { name, password: Some(password), rights: Some(Rights::every()) },
            false => UserChange::First { name, password },
        };
        let deadline = Instant::now() + WAIT_FOR_OTHERS;
        loop {
            match self.change(change.clone()).await {
                Err(Error::Unavailable(_)) if Instant::now() < deadline => sleep(RETRY_AFTER).await,
                Err(cause) => {
                    return Err(Error::Fault(format!("cannot make the user {}: {cause}", quote(ADMIN))));
                }
                Ok(outcome) => return Ok(outcome?),
            }
        }
    }

    async fn change(&self, change: UserChange) -> Result<Result<(), Refusal>, Error> {
        let outcome = self.store.write(Command::Users(change)).await?;
        let catalog = self.store.latest();
        let nodes = catalog.nodes().filter(|node| outcome.is_ok() && self.links.trusts(node));
        // One that does not answer gets the change with the log, as soon as it can.
        join_all(nodes.map(|node| self.links.call(node.id, Patience::LONG, &CatchUp {}))).await;
        Ok(outcome)
    }
}

fn digest(token: &str) -> [u8; 32] {
    Sha256::digest(token).into()
}

fn random<const BYTES: usize>() -> Result<[u8; BYTES], Error> {
    let mut bytes = [0; BYTES];
    let filled = ring::rand::SecureRandom::fill(&SystemRandom::new(), &mut bytes);
    filled.map(|()| bytes).map_err(|_| Error::Fault("the system gives no random numbers".into()))
}
