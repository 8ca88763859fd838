//! All that is saved for one key. It is stored as one map of CBOR.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{SystemTime, UNIX_EPOCH};

use bytes::Bytes;
use isolatch_core::unstable::cbor::{MAX_NESTING, nests_deeper_than};
use isolatch_core::unstable::durable::{Name, Saved};
use isolatch_core::unstable::{Attachment, Payload};
use isolatch_core::{Handle, Result, bail, err};
use serde::{Deserialize, Serialize};

use super::Durables;
use super::handle::DurableHandle;
use crate::config::{DurableConfig, show_size};

/// The latest time that can be stored, which is in the year 9999.
const END_OF_TIME: u64 = 253_402_300_799_999;

/// Milliseconds since 1970.
pub fn now() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_millis() as u64
}

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Record {
    /// `None` if no call has changed the worker.
    state: Option<State>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub alarm: Option<u64>,
    /// How often in a row that alarm has failed.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub alarm_failures: Option<u32>,
    /// Oldest first.
    #[serde(default, skip_serializing_if = "VecDeque::is_empty")]
    results: VecDeque<Arc<KeptResult>>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
struct State {
    version: u32,
    value: Bytes,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    handles: Vec<Name>,
}

/// That of a call with an idempotency key.
#[derive(PartialEq, Serialize, Deserialize)]
struct KeptResult {
    key: String,
    method: String,
    time: u64,
    value: Bytes,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    attachments: Vec<Attached>,
}

#[derive(PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
enum Attached {
    Bytes(Bytes),
    Durable(Name),
}

impl Record {
    pub fn decode(bytes: Bytes) -> Result<Self> {
        let payload = Payload { cbor: bytes.into(), attachments: Vec::new() };
        payload
            .into_result()
            .map_err(|why| err!(Invalid, "its saved record is damaged: {}", why.message()))
    }

    pub fn encode(&self) -> Result<Bytes> {
        Ok(Payload::of(self)?.cbor.into())
    }

    /// About how much memory it takes.
    pub fn size(&self) -> usize {
        self.state.as_ref().map_or(0, State::size) + self.results_size()
    }

    fn results_size(&self) -> usize {
        self.results.iter().map(|result| result.size()).sum()
    }

    /// As a guest is given it.
    pub fn saved(&self, durables: &Arc<Durables>) -> Option<Saved> {
        let State { version, value, handles } = self.state.as_ref()?;
        let handles =
            handles.iter().map(|name| DurableHandle::to(durables, name.clone())).collect();
        Some(Saved { version: *version, state: value.clone(), handles, alarm: self.alarm })
    }

    /// Takes in what a guest says is to be saved.
    pub fn save(&mut self, saved: Saved, config: &DurableConfig) -> Result<()> {
        let handles = saved.handles.iter().map(|handle| name_of(handle, "its state"));
        let state = State {
            version: saved.version,
            value: saved.state,
            handles: handles.collect::<Result<_>>()?,
        };
        // A state that was saved under a higher setting must be able to shrink.
        let most = self.state.as_ref().map_or(0, State::size).max(config.state_size as usize);
        if state.size() > most {
            let most = show_size(config.state_size);
            bail!(Limit, "its state cannot be larger than `durable.state_size` of {most}");
        }
        if nests_deeper_than(&state.value, MAX_NESTING) {
            bail!(
                Limit,
                "its state could not be read again, since it nests over {MAX_NESTING} deep"
            );
        }
        let alarm = saved.alarm.map(|alarm| alarm.min(END_OF_TIME));
        self.alarm_failures.take_if(|_| alarm != self.alarm);
        (self.state, self.alarm) = (Some(state), alarm);
        Ok(())
    }

    /// Drops the results that are past `durable.idempotency_timeout`.
    pub fn expire_results(&mut self, config: &DurableConfig) {
        self.results.retain(|result| !result.has_expired(config));
    }

    /// That of an earlier call with this idempotency key.
    pub fn result(
        &self,
        (key, method): (&str, &str),
        config: &DurableConfig,
        durables: &Arc<Durables>,
    ) -> Result<Option<Payload>> {
        let kept = self.results.iter().find(|it| it.key == key && !it.has_expired(config));
        let Some(kept) = kept else { return Ok(None) };
        if kept.method != method {
            bail!(Invalid, "the idempotency key {key:?} was used in a call to `{}`", kept.method);
        }
        let attachments = kept.attachments.iter().map(|attached| match attached {
            Attached::Bytes(bytes) => Attachment::Bytes(bytes.to_vec()),
            Attached::Durable(name) => {
                Attachment::Handle(DurableHandle::to(durables, name.clone()))
            }
        });
        Ok(Some(Payload { cbor: kept.value.to_vec(), attachments: attachments.collect() }))
    }

    pub fn keep_result(
        &mut self,
        (key, method): (&str, &str),
        Payload { cbor, attachments }: Payload,
        config: &DurableConfig,
    ) -> Result<()> {
        const WHAT: &str = "the result of a call with an idempotency key";
        let attachments = attachments.into_iter().map(|attachment| match attachment {
            Attachment::Bytes(bytes) => Ok(Attached::Bytes(bytes.into())),
            Attachment::Handle(handle) => name_of(&handle, WHAT).map(Attached::Durable),
        });
        let (key, method, attachments) =
            (key.to_owned(), method.to_owned(), attachments.collect::<Result<_>>()?);
        self.results.push_back(Arc::new(KeptResult {
            key,
            method,
            time: now(),
            value: cbor.into(),
            attachments,
        }));
        let mut size = self.results_size();
        while size as u64 > config.state_size || self.results.len() > config.idempotency_keys {
            size -= self.results.pop_front().map_or(0, |oldest| oldest.size());
        }
        if self.results.is_empty() {
            let most = show_size(config.state_size);
            bail!(Limit, "{WHAT} cannot be larger than `durable.state_size` of {most}");
        }
        Ok(())
    }
}

impl State {
    fn size(&self) -> usize {
        self.value.len() + self.handles.iter().map(size_of_name).sum::<usize>()
    }
}

impl KeptResult {
    fn size(&self) -> usize {
        let attached = self.attachments.iter().map(|attached| match attached {
            Attached::Bytes(bytes) => bytes.len() + size_of::<u64>(),
            Attached::Durable(name) => size_of_name(name),
        });
        self.key.len() + self.method.len() + self.value.len() + attached.sum::<usize>()
    }

    fn has_expired(&self, config: &DurableConfig) -> bool {
        u128::from(now().saturating_sub(self.time)) > config.idempotency_timeout.as_millis()
    }
}

fn size_of_name(Name { guest, class, key }: &Name) -> usize {
    guest.len() + class.len() + key.len()
}

fn name_of(handle: &Handle, holder: &str) -> Result<Name> {
    DurableHandle::name_of(handle).cloned().ok_or_else(|| {
        err!(
            Mismatch,
            "{holder} cannot be saved, since it holds a handle that is not a durable worker's"
        )
    })
}
