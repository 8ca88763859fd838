//! One key-value bucket of JetStream, read from its leader and without consumers.
//!
//! A replica may lag, and so miss a write that has been confirmed, or call a new lease expired. A
//! consumer may be placed on a server that is down, and outlives a member that is killed. So a
//! writer announces each change on a plain subject, and a reader then asks for what is new.

use std::time::Duration;

use async_nats::header::{NATS_EXPECTED_LAST_SUBJECT_SEQUENCE, NATS_MESSAGE_ID};
use async_nats::jetstream::ErrorCode;
use async_nats::jetstream::message::StreamMessage;
use async_nats::jetstream::stream::RawMessage;
use async_nats::{HeaderMap, Subscriber};
use futures::{FutureExt, StreamExt, TryStreamExt, stream};
use isolatch::unstable::err;
use isolatch::{Bytes, Result};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use tokio::sync::watch;
use tokio::time::sleep;

use super::info::Info;
use super::jetstream::Answer;
use super::link::{Link, failed};
use crate::random::random;

const OPERATION: &str = "KV-Operation";
/// How many values are read at once.
const AT_ONCE: usize = 32;
const CONFLICTS: [ErrorCode; 2] =
    [ErrorCode::STREAM_WRONG_LAST_SEQUENCE, ErrorCode::STREAM_WRONG_LAST_SEQUENCE_CONSTANT];

#[derive(Clone)]
pub struct Bucket {
    pub link: Link,
    /// Such as `isolatch_default_store`.
    pub name: String,
    /// The last part of that.
    pub role: &'static str,
}

/// The latest change to a key.
pub struct Entry<V = Bytes> {
    pub key: String,
    /// `None` if it was deleted.
    pub value: Option<V>,
    pub revision: u64,
}

impl Bucket {
    pub fn new(link: &Link, role: &'static str) -> Self {
        Self { name: format!("isolatch_{}_{role}", link.cluster), link: link.clone(), role }
    }

    pub fn subject(&self, key: &str) -> String {
        format!("$KV.{}.{key}", self.name)
    }

    fn key_of<'a>(&self, subject: &'a str) -> &'a str {
        subject.splitn(3, '.').nth(2).unwrap_or_default()
    }

    /// Calls JetStream's API for this bucket's stream.
    pub async fn ask<T: DeserializeOwned>(
        &self,
        to: &str,
        verb: &str,
        body: &Value,
    ) -> Result<Answer<T>> {
        let subject = format!("$JS.API.STREAM.{verb}.KV_{}", self.name);
        self.link
            .request(&self.purpose(to), subject, (HeaderMap::new(), body.to_string().into()))
            .await
    }

    pub fn purpose(&self, to: &str) -> String {
        format!("{to} the bucket `{}`", self.name)
    }

    /// Gives `None` for the refusal that says that what was asked for is not there.
    async fn read<T: DeserializeOwned>(
        &self,
        verb: &str,
        body: Value,
        absent: ErrorCode,
    ) -> Result<Option<T>> {
        match self.ask("read", verb, &body).await? {
            Err(why) if why.error_code() == absent => Ok(None),
            answer => answer.map(Some).map_err(failed(&self.purpose("read"))),
        }
    }

    /// `None` if there is no such bucket.
    pub async fn info(&self) -> Result<Option<Info>> {
        self.read("INFO", json!({}), ErrorCode::STREAM_NOT_FOUND).await
    }

    async fn entry(&self, query: Value) -> Result<Option<Entry>> {
        #[derive(Deserialize)]
        struct Found {
            message: RawMessage,
        }

        let found = self.read("MSG.GET", query, ErrorCode::NO_MESSAGE_FOUND).await?;
        let Some(Found { message }) = found else { return Ok(None) };
        let found = StreamMessage::try_from(message).map_err(failed(&self.purpose("read")))?;
        let is_put = found.headers.get(OPERATION).is_none_or(|it| it.as_str() == "PUT");
        let key = self.key_of(&found.subject).to_owned();
        Ok(Some(Entry { key, value: is_put.then_some(found.payload), revision: found.sequence }))
    }

    pub async fn get(&self, key: &str) -> Result<Option<Entry>> {
        self.entry(json!({"last_by_subj": self.subject(key)})).await
    }

    /// The oldest entry that is newer than a revision.
    pub async fn after(&self, revision: u64) -> Result<Option<Entry>> {
        self.entry(json!({"seq": revision + 1, "next_by_subj": self.subject(">")})).await
    }

    /// The keys that match a filter, of deleted values too, and a revision at which all were there.
    /// Once it has `enough`, it leaves out those that sort after them.
    pub async fn keys(&self, filter: &str, enough: usize) -> Result<(Vec<String>, u64)> {
        let (mut keys, mut revision) = (Vec::new(), u64::MAX);
        loop {
            let page = json!({"subjects_filter": self.subject(filter), "offset": keys.len()});
            let info = self.ask("read", "INFO", &page).await?;
            let info: Info = info.map_err(failed(&self.purpose("read")))?;
            let (subjects, total) = info.subjects();
            let is_last = subjects.len() == 0 || keys.len() + subjects.len() >= total.min(enough);
            keys.extend(subjects.map(|subject| self.key_of(subject).to_owned()));
            revision = revision.min(info.revision());
            if is_last {
                return Ok((keys, revision));
            }
        }
    }

    /// The entries of some keys, with only what `keep` makes of each value.
    pub async fn entries<V>(
        &self,
        keys: Vec<String>,
        keep: fn(Bytes) -> V,
    ) -> Result<Vec<Entry<V>>> {
        let entries = stream::iter(keys).map(async |key| self.get(&key).await);
        let entries = entries.buffer_unordered(AT_ONCE).try_filter_map(|entry| {
            let keep =
                |Entry { key, value, revision }| Entry { key, value: value.map(keep), revision };
            std::future::ready(Ok(entry.map(keep)))
        });
        entries.try_collect().await
    }

    /// Sets a value, or with `None` deletes it, and gives the new revision. It gives `None` if the
    /// key is not at the `expected` revision, which is 0 for one that has never been there.
    pub async fn write(
        &self,
        key: &str,
        value: Option<Bytes>,
        expected: Option<u64>,
    ) -> Result<Option<u64>> {
        #[derive(Deserialize)]
        struct Stored {
            seq: u64,
        }

        let mut headers = HeaderMap::new();
        // The broker drops a repeat by this, which could otherwise undo another member's write.
        headers.insert(NATS_MESSAGE_ID, format!("{:x}", random()?));
        if value.is_none() {
            headers.insert(OPERATION, "DEL");
        }
        if let Some(revision) = expected {
            headers.insert(NATS_EXPECTED_LAST_SUBJECT_SEQUENCE, revision.to_string());
        }
        let (to, message) = (self.purpose("write to"), (headers, value.unwrap_or_default()));
        match self.link.request(&to, self.subject(key), message).await? {
            Ok(Stored { seq }) => Ok(Some(seq)),
            Err(why) if CONFLICTS.contains(&why.error_code()) => Ok(None),
            Err(why) if why.error_code() == ErrorCode::STREAM_STORE_FAILED => {
                Err(err!(Limit, "cannot {to}: {why}"))
            }
            Err(why) => Err(failed(&to)(why)),
        }
    }

    /// Removes the entries that match a filter, of those up to a revision, and leaves no mark of them.
    pub async fn purge(&self, filter: &str, up_to: u64) -> Result<()> {
        let purge = json!({"filter": self.subject(filter), "seq": up_to + 1});
        let answer = self.ask::<Value>("purge", "PURGE", &purge).await?;
        answer.map(drop).map_err(failed(&self.purpose("purge")))
    }

    fn announcements(&self) -> String {
        format!("isolatch.{}.changed.{}", self.link.cluster, self.role)
    }

    /// Tells those who follow the bucket that it has changed. They also look by themselves.
    pub async fn announce(&self) {
        let _ = self.link.client.publish(self.announcements(), Bytes::new()).await;
    }

    pub async fn follow(&self) -> Result<Follower> {
        let reconnected = self.link.reconnections();
        Ok(Follower {
            announcements: self.link.subscribe(self.announcements()).await?,
            reconnected,
        })
    }
}

/// Hears that a bucket may have changed.
pub struct Follower {
    announcements: Subscriber,
    reconnected: watch::Receiver<()>,
}

impl Follower {
    /// Waits for an announcement, or for `longest`, since the first release makes none. Gives
    /// `false` for a new connection, on which the bucket may be another.
    pub async fn changed(&mut self, longest: Duration) -> bool {
        tokio::select! {
            biased;
            Ok(()) = self.reconnected.changed() => return false,
            Some(_) = self.announcements.next() => {}
            () = sleep(longest) => {}
        }
        while let Some(Some(_)) = self.announcements.next().now_or_never() {}
        true
    }
}
