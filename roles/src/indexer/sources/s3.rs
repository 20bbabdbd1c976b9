//! The `s3` source.

use std::collections::{HashMap, HashSet, VecDeque};

use dolmen_ingest::S3Source;
use dolmen_model::{Invalid, invalid};
use futures::{StreamExt, TryStreamExt, stream};
use object_store::ObjectStoreExt;
use object_store::list::{PaginatedListOptions, PaginatedListStore};
use object_store::path::Path as Key;
use url::Url;

use super::hosts::check;
use super::{Access, Download, Downloads};
use crate::external::Bucket;

/// Their keys are held in memory.
const OBJECTS_MAX: usize = 100_000;
const BUCKETS_MAX: usize = 16;

struct Objects {
    source: S3Source,
    buckets: HashMap<String, Bucket>,
    /// Each is a bucket and a key.
    listed: Option<VecDeque<(String, Key)>>,
}

/// Sends nothing until it is polled.
pub fn downloads(source: &S3Source, access: &Access) -> Result<Downloads, Invalid> {
    let endpoint = source.endpoint.as_ref().map(|text| {
        let url = Url::parse(text.reveal()).map_err(|cause| invalid!("{cause}"))?;
        if !url.username().is_empty() || url.password().or(url.query()).or(url.fragment()).is_some() {
            return Err(invalid!("it cannot have a user, a password or a query"));
        }
        check(&url, &access.hosts).map(|()| url)
    });
    let endpoint =
        endpoint.transpose().map_err(|cause| invalid!("inputSource.endpointConfig.url: {cause}"))?;
    let mut buckets = HashMap::new();
    for (name, _) in &source.places {
        if !buckets.contains_key(name) {
            if buckets.len() == BUCKETS_MAX {
                return Err(invalid!("inputSource: a task reads at most {BUCKETS_MAX} buckets"));
            }
            let bucket = Bucket::open(name, source, endpoint.as_ref(), access.instance_credentials);
            buckets.insert(name.clone(), bucket.map_err(|cause| invalid!("inputSource: {cause}"))?);
        }
    }
    let objects = Objects { source: source.clone(), buckets, listed: None };
    let next = |mut objects: Objects| async { Ok(objects.next().await?.map(|download| (download, objects))) };
    Ok(stream::try_unfold(objects, next).boxed())
}

impl Objects {
    async fn next(&mut self) -> Result<Option<Download>, Invalid> {
        if self.listed.is_none() {
            self.listed = Some(self.list().await?);
        }
        let Some((bucket, key)) = self.listed.as_mut().and_then(VecDeque::pop_front) else { return Ok(None) };
        let (name, bucket) = (format!("s3://{bucket}/{key}"), self.buckets[&bucket].clone());
        let object =
            bucket.client.get(&key).await.map_err(|error| invalid!("{name}: {}", bucket.describe(&error)))?;
        let pieces = object.into_stream().map_err(move |error| Invalid(bucket.describe(&error)));
        Ok(Some(Download { name, pieces: pieces.boxed() }))
    }

    /// An object that is reached in two ways is read once.
    async fn list(&self) -> Result<VecDeque<(String, Key)>, Invalid> {
        let (mut listed, mut seen) = (VecDeque::new(), HashSet::new());
        let mut add = |bucket: &String, key: Key| {
            let is_wanted = self.source.glob.as_ref().is_none_or(|glob| matches(glob, key.as_ref()));
            if is_wanted && seen.insert((bucket.clone(), key.clone())) {
                listed.push_back((bucket.clone(), key));
            }
            match listed.len() > OBJECTS_MAX {
                true => Err(invalid!("a task reads at most {OBJECTS_MAX} objects; load fewer at a time")),
                false => Ok(()),
            }
        };
        for (name, key) in &self.source.places {
            if !self.source.are_prefixes {
                let parsed = Key::parse(key).ok().filter(|key| !key.is_root());
                add(name, parsed.ok_or_else(|| invalid!("s3://{name}/{key} names no object"))?)?;
                continue;
            }
            let (bucket, mut page_token) = (&self.buckets[name], None);
            loop {
                let options = PaginatedListOptions { page_token, ..Default::default() };
                let page = bucket
                    .client
                    .list_paginated(Some(key.as_str()).filter(|it| !it.is_empty()), options)
                    .await;
                let page =
                    page.map_err(|error| invalid!("s3://{name}/{key}: {}", bucket.describe(&error)))?;
                // Empty objects stand for folders, or mark the end of a job.
                let mut objects = page.result.objects.into_iter().filter(|object| object.size > 0);
                objects.try_for_each(|object| add(name, object.location))?;
                page_token = page.page_token;
                if page_token.is_none() {
                    break;
                }
            }
        }
        if listed.is_empty() {
            Err(invalid!("no object matches the prefixes and objectGlob"))
        } else {
            Ok(listed)
        }
    }
}

/// `?` and `*` stay within a folder, and `**` does not.
fn matches(glob: &str, key: &str) -> bool {
    let key: Vec<char> = key.chars().collect();
    // For each length, whether the glob so far matches that much of the key.
    let mut reached: Vec<bool> = (0..=key.len()).map(|length| length == 0).collect();
    let mut signs = glob.chars().peekable();
    while let Some(sign) = signs.next() {
        if sign == '*' {
            let crosses = signs.next_if_eq(&'*').is_some();
            (0..key.len()).for_each(|at| reached[at + 1] |= reached[at] && (crosses || key[at] != '/'));
        } else {
            let fits = |letter: char| letter == sign || (sign == '?' && letter != '/');
            (0..key.len()).rev().for_each(|at| reached[at + 1] = reached[at] && fits(key[at]));
            reached[0] = false;
        }
    }
    reached[key.len()]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_star_stays_within_a_folder() {
        let globs = ["**.json", "in/*/?.json", "in/**", "*.json", "in/*.json", "in?é/a.json", "**.js"];
        assert_eq!(
            globs.map(|glob| matches(glob, "in/é/a.json")),
            [true, true, true, false, false, false, false]
        );
    }
}
