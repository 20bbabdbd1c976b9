//! Users, their rights and their tokens. The catalog holds only hashes of their secrets.

use std::collections::BTreeMap;
use std::sync::Arc;

use dolmen_model::Timestamp;
use imbl::OrdMap;
use serde::{Deserialize, Serialize};

use crate::Refusal;

/// Applying a command depends on these limits, so higher ones need a new level.
const USERS_MAX: usize = 1000;
const TOKENS_PER_USER_MAX: usize = 100;

/// What a user may do. Each includes those before it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Right {
    /// Query it, and look at how it is kept.
    Read,
    /// Add and replace rows.
    Write,
    /// Decide what is kept, and delete for good.
    Admin,
}

impl Right {
    /// From the least to the greatest.
    pub const ALL: [Self; 3] = [Self::Read, Self::Write, Self::Admin];

    /// As users write it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Read => "read",
            Self::Write => "write",
            Self::Admin => "admin",
        }
    }
}

/// All that a user may do.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Rights {
    /// On every data source, and on the cluster itself.
    pub all: Option<Right>,
    /// On single data sources, beyond that.
    pub data_sources: BTreeMap<Arc<str>, Right>,
}

impl Rights {
    /// Those of an administrator of the cluster.
    pub fn every() -> Self {
        Self { all: Some(Right::Admin), data_sources: BTreeMap::new() }
    }

    /// Whether they include a right on a data source or, for `None`, on all.
    pub fn allow(&self, right: Right, data_source: Option<&str>) -> bool {
        self.all.max(data_source.and_then(|name| self.data_sources.get(name)).copied()) >= Some(right)
    }
}

/// A person or a program.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct User {
    /// An Argon2 hash in the PHC format. Without one, only the user's tokens work.
    pub password: Option<Arc<str>>,
    /// What it may do.
    pub rights: Rights,
}

/// A secret that stands for a user.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Token {
    /// Whose it is.
    pub user: Arc<str>,
    /// What it is for.
    pub label: String,
    /// The SHA-256 of its text. That is long and random, so a fast hash will do.
    pub digest: [u8; 32],
    /// When it stops working.
    pub expires: Option<Timestamp>,
}

impl Token {
    /// Whether it still works at a time.
    pub fn is_valid(&self, at: Timestamp) -> bool {
        self.expires.is_none_or(|end| at < end)
    }
}

/// The users of a cluster. If there are any, one is an administrator with a password.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Users {
    by_name: OrdMap<Arc<str>, Arc<User>>,
    tokens: OrdMap<Arc<str>, Arc<Token>>,
}

/// A change to the [`Users`].
#[derive(Debug, Clone, Serialize, Deserialize)]
pub enum UserChange {
    /// Makes an administrator, unless there are users already.
    First {
        /// Its name.
        name: Arc<str>,
        /// The hash of its password.
        password: Arc<str>,
    },
    /// Makes a user, or changes what is given of one.
    Put {
        /// Its name.
        name: Arc<str>,
        /// The hash of its password.
        password: Option<Arc<str>>,
        /// All its rights.
        rights: Option<Rights>,
    },
    /// Removes a user and its tokens.
    Remove(Arc<str>),
    /// Adds a token, and forgets the user's expired ones.
    AddToken {
        /// The public part of its text.
        id: Arc<str>,
        /// The rest.
        token: Token,
        /// The time.
        at: Timestamp,
    },
    /// Revokes a token.
    RemoveToken {
        /// Whose it is.
        user: Arc<str>,
        /// Its id.
        id: Arc<str>,
    },
}

impl Users {
    /// Whether there are none, so that the cluster asks for no credentials.
    pub fn is_empty(&self) -> bool {
        self.by_name.is_empty()
    }

    /// A user by its name.
    pub fn get(&self, name: &str) -> Option<&Arc<User>> {
        self.by_name.get(name)
    }

    /// Every user, by name.
    pub fn iter(&self) -> impl Iterator<Item = (&Arc<str>, &Arc<User>)> {
        self.by_name.iter()
    }

    /// A token by its id. It may have expired.
    pub fn token(&self, id: &str) -> Option<&Arc<Token>> {
        self.tokens.get(id)
    }

    /// Every token, by id. Some may have expired.
    pub fn tokens(&self) -> impl Iterator<Item = (&Arc<str>, &Arc<Token>)> {
        self.tokens.iter()
    }

    pub(crate) fn after(mut self, change: UserChange) -> Result<Self, Refusal> {
        match change {
            UserChange::First { name, password } if self.is_empty() => {
                self.by_name
                    .insert(name, Arc::new(User { password: Some(password), rights: Rights::every() }));
            }
            UserChange::First { .. } => {}
            UserChange::Put { name, password, rights } => {
                let user = Arc::make_mut(self.by_name.entry(name).or_default());
                user.password = password.or(user.password.take());
                if let Some(rights) = rights {
                    user.rights = rights;
                }
                if self.by_name.len() > USERS_MAX {
                    return Err(Refusal::TooManyUsers(USERS_MAX));
                }
            }
            UserChange::Remove(name) => {
                self.forget_tokens(&name, |_| true);
                self.by_name.remove(&name).ok_or(Refusal::UnknownUser(name))?;
            }
            UserChange::AddToken { id, token, at } => {
                self.get(&token.user).ok_or_else(|| Refusal::UnknownUser(token.user.clone()))?;
                self.forget_tokens(&token.user, |old| !old.is_valid(at));
                if self.tokens.values().filter(|old| old.user == token.user).count() >= TOKENS_PER_USER_MAX {
                    return Err(Refusal::TooManyTokens(TOKENS_PER_USER_MAX));
                }
                self.tokens.insert(id, Arc::new(token));
            }
            UserChange::RemoveToken { user, id } => {
                self.tokens
                    .remove(&id)
                    .filter(|token| token.user == user)
                    .ok_or(Refusal::UnknownToken(id))?;
            }
        }
        let is_admin = |user: &Arc<User>| user.password.is_some() && user.rights.allow(Right::Admin, None);
        let has_admin = self.by_name.values().any(is_admin);
        has_admin.then_some(self).ok_or(Refusal::NoAdmin)
    }

    fn forget_tokens(&mut self, user: &str, is_done: impl Fn(&Token) -> bool) {
        for (id, _) in self.tokens.clone().iter().filter(|(_, token)| *token.user == *user && is_done(token))
        {
            self.tokens.remove(id);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn put(name: &str, all: Option<Right>) -> UserChange {
        let rights = Rights { all, ..Rights::default() };
        UserChange::Put { name: name.into(), password: Some("hash".into()), rights: Some(rights) }
    }

    fn add_token(user: &str, id: usize, expires: Timestamp, at: Timestamp) -> UserChange {
        let token =
            Token { user: user.into(), label: String::new(), digest: [0; 32], expires: Some(expires) };
        UserChange::AddToken { id: id.to_string().into(), token, at }
    }

    #[test]
    fn there_is_always_an_administrator() {
        assert_eq!(Users::default().after(put("a", Some(Right::Write))), Err(Refusal::NoAdmin));
        let one = Users::default().after(put("a", Some(Right::Admin))).unwrap();
        assert_eq!(one.clone().after(put("a", None)), Err(Refusal::NoAdmin));
        assert_eq!(one.clone().after(UserChange::Remove("a".into())), Err(Refusal::NoAdmin));
        let first = UserChange::First { name: "b".into(), password: "other".into() };
        assert_eq!(one.clone().after(first), Ok(one.clone()));
        let other = one.after(put("b", Some(Right::Admin))).unwrap().after(UserChange::Remove("a".into()));
        assert!(other.unwrap().get("a").is_none());
    }

    #[test]
    fn a_release_that_knows_no_users_cannot_read_a_catalog_that_has_some() {
        #[derive(Deserialize)]
        struct Earlier {
            term: u64,
        }
        let mut catalog = crate::Catalog::default();
        catalog.apply(crate::Command::Coordinate { term: 7, edits: 0, orders: Vec::new() }).unwrap();
        let stored = rmp_serde::to_vec_named(&catalog).unwrap();
        assert_eq!(rmp_serde::from_slice::<Earlier>(&stored).unwrap().term, 7);
        catalog.apply(crate::Command::Users(put("a", Some(Right::Admin)))).unwrap();
        let stored = rmp_serde::to_vec_named(&catalog).unwrap();
        assert!(rmp_serde::from_slice::<Earlier>(&stored).is_err());
        assert_eq!(rmp_serde::from_slice::<crate::Catalog>(&stored).unwrap(), catalog);
    }

    #[test]
    fn tokens_are_bounded_and_go_with_their_user() {
        let mut users = Users::default().after(put("a", Some(Right::Admin))).unwrap();
        users = users.after(put("b", None)).unwrap();
        for id in 0..TOKENS_PER_USER_MAX {
            users = users.after(add_token("b", id, 10, 0)).unwrap();
        }
        assert_eq!(users.clone().after(add_token("b", 500, 20, 9)), Err(Refusal::TooManyTokens(100)));
        users = users.after(add_token("b", 500, 20, 10)).unwrap();
        assert_eq!(users.tokens().count(), 1);
        let of_another = UserChange::RemoveToken { user: "a".into(), id: "500".into() };
        assert_eq!(users.clone().after(of_another), Err(Refusal::UnknownToken("500".into())));
        assert_eq!(users.after(UserChange::Remove("b".into())).unwrap().tokens().count(), 0);
    }
}
