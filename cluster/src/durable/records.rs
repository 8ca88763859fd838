//! Records of any size in a [`RevisionStore`], each of which changes whole or not at all.
//!
//! A record is a head, which is one value. A small body is in its head. A large one is in parts, which
//! are written first under keys of their own, and count only once a head names them.
//!
//! | Key | Holds |
//! | --- | --- |
//! | `w.GUEST.CLASS.KEY` | The head of a durable worker. Its key's first bytes are parts of their own. |
//! | `c.GUEST` | The head of that guest's code |
//! | `k.ANCHOR` | The head of the workers that are kept under an anchor |
//! | `p.HEAD.BODY.INDEX` | A part, by a hash of its head's key and a random number for its body |
//! | `a.TIME.PLACE.ID` | The name of a worker that may have an alarm |
//! | `u.GUEST` | The head of what nodes have reserved of a guest's bounds |
//! | `s` | The head of the secret |

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use futures::{StreamExt, TryStreamExt, stream};
use isolatch::unstable::{bail, err};
use isolatch::{Bytes, Error, ErrorKind, Result};
use percent_encoding::{NON_ALPHANUMERIC, percent_encode};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::sync::OnceCell;

use crate::random::random;
use crate::transport::RevisionStore;

const FORMAT: u32 = 1;
/// A head is read to confirm each call, and written to claim, so it stays small.
const LARGEST_INLINE: usize = 32 << 10;
const LARGEST_PART: usize = 512 << 10;
/// How many values are read or written at once.
pub const AT_ONCE: usize = 16;

pub struct Records {
    pub store: Arc<dyn RevisionStore>,
    is_node: bool,
    exists: AtomicBool,
    opened: OnceCell<()>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Head<T> {
    format: u32,
    pub about: T,
    pub body: Option<Body>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Body {
    Inline(Bytes),
    Parts { id: u64, count: usize, size: usize, hash: Bytes },
}

impl<T> Head<T> {
    pub fn new(about: T, body: Option<Body>) -> Self {
        Self { format: FORMAT, about, body }
    }

    pub fn has_parts(&self) -> bool {
        matches!(self.body, Some(Body::Parts { .. }))
    }
}

impl Body {
    pub fn size(&self) -> usize {
        match self {
            Self::Inline(bytes) => bytes.len(),
            Self::Parts { size, .. } => *size,
        }
    }
}

/// Any bytes as one part of a key.
pub fn escape(text: impl AsRef<[u8]>) -> String {
    percent_encode(text.as_ref(), NON_ALPHANUMERIC).to_string()
}

fn parts_of(key: &str) -> String {
    format!("p.{:.32}", blake3::hash(key.as_bytes()).to_hex())
}

impl Records {
    pub fn new(store: Arc<dyn RevisionStore>, is_node: bool) -> Arc<Self> {
        Arc::new(Self { store, is_node, exists: AtomicBool::new(false), opened: OnceCell::new() })
    }

    /// Whether the store is known to have been made.
    pub fn is_known(&self) -> bool {
        self.exists.load(Relaxed)
    }

    pub async fn exists(&self) -> Result<bool> {
        if !self.is_known() && self.store.exists().await? {
            self.exists.store(true, Relaxed);
        }
        Ok(self.is_known())
    }

    /// Makes the store, unless it is there.
    pub async fn open(&self) -> Result<&Self> {
        let open = async || {
            let warning = self.store.create().await.map_err(never_began)?;
            warning.iter().filter(|_| self.is_node).for_each(|warning| tracing::warn!("{warning}"));
            self.exists.store(true, Relaxed);
            Ok::<_, Error>(())
        };
        self.opened.get_or_try_init(open).await.map(|()| self)
    }

    /// A head, and its revision. That is 0 if there is none.
    pub async fn read<T: DeserializeOwned>(&self, key: &str) -> Result<(Option<Head<T>>, u64)> {
        let Some((bytes, revision)) = self.store.get(key).await? else { return Ok((None, 0)) };
        let why = match ciborium::from_reader::<Head<T>, _>(&bytes[..]) {
            Ok(head) if head.format == FORMAT => return Ok((Some(head), revision)),
            Ok(_) => String::new(),
            Err(why) => why.to_string(),
        };
        #[derive(Deserialize)]
        struct Marked {
            format: u32,
        }
        match ciborium::from_reader(&bytes[..]) {
            Ok(Marked { format, .. }) if format != FORMAT => {
                bail!(
                    Config,
                    "the broker's `{key}` is of format {format}, and this release reads format {FORMAT}"
                )
            }
            _ => bail!(Invalid, "the broker's `{key}` is damaged: {why}"),
        }
    }

    /// Gives the new revision, or `None` if the head is not at the `expected` one.
    pub async fn write<T: Serialize>(
        &self,
        key: &str,
        head: &Head<T>,
        expected: u64,
    ) -> Result<Option<u64>> {
        let mut bytes = Vec::new();
        ciborium::into_writer(head, &mut bytes).expect("every head can be serialised");
        self.store.put(key, bytes.into(), expected).await
    }

    /// Writes a body that a head under this key is to have.
    pub async fn upload(&self, key: &str, bytes: Bytes) -> Result<Body> {
        let largest = self.store.max_value().clamp(1, LARGEST_PART);
        if bytes.len() <= LARGEST_INLINE.min(largest / 2) {
            return Ok(Body::Inline(bytes));
        }
        let (id, count, parts) = (random()?, bytes.len().div_ceil(largest), parts_of(key));
        let write = async |index: usize| {
            let part = bytes.slice(index * largest..bytes.len().min((index + 1) * largest));
            // Nobody else has this key, so a conflict is with an earlier attempt of this write.
            self.store.put(&format!("{parts}.{id:x}.{index}"), part, 0).await.map(drop)
        };
        let hash = Bytes::copy_from_slice(blake3::hash(&bytes).as_bytes());
        let body = Body::Parts { id, count, size: bytes.len(), hash };
        let written = stream::iter(0..count).map(write).buffer_unordered(AT_ONCE).try_collect();
        match written.await {
            Ok(()) => Ok(body),
            Err(error) => {
                if error.kind() == ErrorKind::Limit {
                    self.discard(key, &body).await;
                }
                Err(error)
            }
        }
    }

    /// Removes a body that no head has, or ever will.
    pub async fn discard(&self, key: &str, body: &Body) {
        if let Body::Parts { id, .. } = body {
            self.remove(&format!("{}.{id:x}.>", parts_of(key)), i64::MAX as u64).await;
        }
    }

    pub async fn download(&self, key: &str, body: &Body) -> Result<Bytes> {
        let (id, count, hash, parts) = match body {
            Body::Inline(bytes) => return Ok(bytes.clone()),
            Body::Parts { id, count, hash, .. } => (id, *count, hash, parts_of(key)),
        };
        let read = async |index: usize| {
            let part = self.store.get(&format!("{parts}.{id:x}.{index}")).await?;
            part.map(|(part, _)| part).ok_or_else(|| {
                Error::unreachable(format!("a part of the broker's `{key}` is gone"), false)
            })
        };
        let bytes = stream::iter(0..count)
            .map(read)
            .buffered(AT_ONCE)
            .try_collect::<Vec<_>>()
            .await?
            .concat();
        if blake3::hash(&bytes).as_bytes() != &hash[..] {
            return Err(err!(
                Invalid,
                "the broker's `{key}` is damaged: its parts have another hash"
            ));
        }
        Ok(bytes.into())
    }

    /// Removes the parts that are older than a head which has been replaced. No later head has those.
    pub async fn remove_parts(&self, key: &str, replaced: u64) {
        self.remove(&format!("{}.>", parts_of(key)), replaced).await;
    }

    /// Removes values that no longer count. If that fails, they only take room.
    pub async fn remove(&self, filter: &str, up_to: u64) {
        if up_to > 0
            && let Err(error) = self.store.remove(filter, up_to).await
        {
            tracing::debug!(%error, "cannot remove what is no longer needed");
        }
    }
}

/// The error of a step that comes before a call begins.
pub fn never_began(error: Error) -> Error {
    match error.kind() {
        ErrorKind::Unreachable => Error::unreachable(error.message(), false),
        _ => error,
    }
}
