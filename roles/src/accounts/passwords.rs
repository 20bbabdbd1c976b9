//! Hashing and checking passwords.
//!
//! Druid's clients send the password with every request, and Argon2 is slow by design. So a
//! password that has passed is remembered, as a tag under a key that never leaves the process.

use std::collections::HashMap;
use std::sync::Arc;

use argon2::Argon2;
use argon2::password_hash::{PasswordHasher, PasswordVerifier};
use parking_lot::RwLock;
use ring::hmac;
use tokio::sync::{Mutex, OwnedMutexGuard, Semaphore};

use crate::Error;
use crate::error::blocking;

const WAITING_MAX: usize = 128;
/// More than there may be users.
const REMEMBERED_MAX: usize = 4096;

pub struct Passwords {
    key: hmac::Key,
    /// By the stored hash, so that a changed password is forgotten at once.
    passed: RwLock<HashMap<Arc<str>, hmac::Tag>>,
    /// One hash at a time, so that guessing takes at most one core and 19 MiB.
    turn: Arc<Mutex<()>>,
    waiting: Semaphore,
}

impl Passwords {
    pub fn new() -> Result<Self, Error> {
        Ok(Self {
            key: hmac::Key::new(hmac::HMAC_SHA256, &super::random::<32>()?),
            passed: RwLock::default(),
            turn: Arc::default(),
            waiting: Semaphore::new(WAITING_MAX),
        })
    }

    async fn await_turn(&self) -> Result<OwnedMutexGuard<()>, Error> {
        let busy = |_| Error::Busy("too many passwords are waiting to be hashed; try again".into());
        let _place = self.waiting.try_acquire().map_err(busy)?;
        Ok(self.turn.clone().lock_owned().await)
    }

    pub async fn hash(&self, password: &str) -> Result<Arc<str>, Error> {
        let (password, turn) = (password.to_owned(), self.await_turn().await?);
        blocking(move || {
            let _turn = turn;
            let hash = Argon2::default().hash_password(password.as_bytes());
            Ok(hash
                .map_err(|cause| Error::Fault(format!("cannot hash a password: {cause}")))?
                .to_string()
                .into())
        })
        .await
    }

    /// Without a hash it takes just as long, so that the time does not tell which users exist.
    pub async fn matches(&self, password: &[u8], hash: Option<&Arc<str>>) -> Result<bool, Error> {
        let has_passed = || {
            let tag = hash.and_then(|hash| self.passed.read().get(hash).copied());
            tag.is_some_and(|tag| hmac::verify(&self.key, password, tag.as_ref()).is_ok())
        };
        if has_passed() {
            return Ok(true);
        }
        let turn = self.await_turn().await?;
        // A dashboard sends many requests at once.
        if has_passed() {
            return Ok(true);
        }
        let (given, stored) = (password.to_vec(), hash.cloned());
        let check = move || {
            let matches = match stored {
                Some(hash) => Argon2::default().verify_password(&given, &*hash).is_ok(),
                None => std::hint::black_box(Argon2::default().hash_password(&given)).is_ok_and(|_| false),
            };
            Ok((matches, turn))
        };
        let (matches, _turn) = blocking(check).await?;
        if let Some(hash) = hash.filter(|_| matches) {
            let mut passed = self.passed.write();
            if passed.len() >= REMEMBERED_MAX {
                passed.clear();
            }
            passed.insert(hash.clone(), hmac::sign(&self.key, password));
        }
        Ok(matches)
    }
}
