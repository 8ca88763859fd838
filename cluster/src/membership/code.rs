//! Guests' code, which goes by its hash and travels only when it is asked for.

use std::collections::{HashMap, VecDeque};
use std::sync::{Arc, Weak};

use futures::FutureExt;
use futures::future::{BoxFuture, Shared};
use isolatch::gateway::{Gateway, ShutDown, Wasm};
use isolatch::unstable::{RawHandle, bail, err};
use isolatch::{Bytes, Error, Handle, Result};
use parking_lot::Mutex;

use super::pending::PendingObject;
use super::session::{Proxy, Session};
use crate::frame::Target;

/// Guests from other members that are kept loaded. The one that was used longest ago makes room.
const KEPT: usize = 64;
/// Code travels in parts that are below any `limits.payload` worth having.
const PART: usize = 512 << 10;
const LARGEST: usize = 1 << 30;

type Hash = [u8; 32];
type Sources = Arc<Mutex<Vec<Weak<Session>>>>;

pub struct CodeCache {
    gateway: Gateway,
    /// This host's code, while calls that may need it are open.
    offered: Mutex<HashMap<Hash, Weak<Wasm>>>,
    /// The latest to be used is at the back.
    loaded: Mutex<VecDeque<RemoteGuest>>,
}

struct RemoteGuest {
    name: String,
    hash: Hash,
    code: Shared<BoxFuture<'static, Result<Bytes>>>,
    /// Those who have asked for it, and so have it, until it has been fetched.
    sources: Sources,
    guest: Arc<PendingObject>,
}

impl CodeCache {
    pub fn new(gateway: Gateway) -> Arc<Self> {
        Arc::new(Self { gateway, offered: Mutex::default(), loaded: Mutex::default() })
    }

    pub fn offer(&self, wasm: &Arc<Wasm>) {
        let mut offered = self.offered.lock();
        if offered.insert(wasm.hash, Arc::downgrade(wasm)).is_none() {
            offered.retain(|_, wasm| wasm.strong_count() > 0);
        }
    }

    /// Up to `most` bytes of some code, from an offset. There are none past its end.
    pub fn part(&self, hash: &Hash, offset: usize, most: usize) -> Result<Bytes> {
        let wasm = self.offered.lock().get(hash).and_then(Weak::upgrade);
        let wasm = wasm.ok_or_else(|| err!(Load, "the caller no longer has the guest's code"))?;
        let rest = wasm.bytes.slice(offset.min(wasm.bytes.len())..);
        Ok(rest.slice(..rest.len().min(most)))
    }

    /// The guest that a peer means. It is this host's own only if that is the very same code.
    pub fn guest(self: &Arc<Self>, peer: &Arc<Session>, name: String, hash: Hash) -> Handle {
        let is_same = |own: &Handle| Gateway::code_of(own).is_some_and(|wasm| wasm.hash == hash);
        if let Some(own) = self.gateway.guest(&name).filter(is_same) {
            return own;
        }
        let mut loaded = self.loaded.lock();
        let known = loaded
            .iter()
            .rposition(|it| it.hash == hash && it.name == name)
            .and_then(|at| loaded.remove(at));
        let entry = known.unwrap_or_else(|| {
            let same = loaded
                .iter()
                .find(|it| it.hash == hash)
                .map(|it| (it.code.clone(), it.sources.clone()));
            let (code, sources) = same.unwrap_or_else(|| {
                let sources = Arc::new(Mutex::new(vec![Arc::downgrade(peer)]));
                (
                    fetch_from_any(sources.clone(), hash, self.gateway.payload_limit())
                        .boxed()
                        .shared(),
                    sources,
                )
            });
            let entry = RemoteGuest { name, hash, code, sources, guest: Arc::default() };
            tokio::spawn(self.clone().load(
                entry.name.clone(),
                entry.code.clone(),
                entry.guest.clone(),
            ));
            entry
        });
        if entry.code.peek().is_none() {
            let (mut sources, peer) = (entry.sources.lock(), Arc::downgrade(peer));
            if !sources.iter().any(|known| known.ptr_eq(&peer)) {
                sources.push(peer);
            }
        }
        let guest = Handle::from_object(entry.guest.clone());
        loaded.push_back(entry);
        let _unloaded = (loaded.len() > KEPT).then(|| loaded.pop_front());
        drop(loaded);
        guest
    }

    /// Refuses the calls that still wait for their code, so that their callers can go elsewhere.
    pub fn close(&self) {
        let loaded = std::mem::take(&mut *self.loaded.lock());
        loaded.iter().for_each(|entry| entry.guest.resolve(Err(ShutDown.into())));
    }

    async fn load(
        self: Arc<Self>,
        name: String,
        code: impl Future<Output = Result<Bytes>>,
        guest: Arc<PendingObject>,
    ) {
        let outcome = async { self.gateway.load_remote(&name, code.await?).await }.await;
        if outcome.is_err() {
            self.loaded.lock().retain(|entry| !Arc::ptr_eq(&entry.guest, &guest));
        }
        guest.resolve(outcome);
    }
}

/// One caller that leaves must not fail the calls of the others.
async fn fetch_from_any(sources: Sources, hash: Hash, payload_limit: u64) -> Result<Bytes> {
    let mut outcome =
        Err(Error::unreachable("the caller left before it had sent the guest's code", false));
    for position in 0.. {
        let Some(source) =
            sources.lock().get(position).filter(|_| outcome.is_err()).map(Weak::upgrade)
        else {
            break;
        };
        if let Some(peer) = source {
            outcome = fetch(peer, hash, payload_limit).await;
        }
    }
    outcome
}

async fn fetch(peer: Arc<Session>, hash: Hash, payload_limit: u64) -> Result<Bytes> {
    tracing::debug!(node = peer.peer.name, "fetching a guest's code");
    let (service, most, mut code) =
        (Proxy::handle(peer, Target::Member), PART.min(payload_limit as usize / 2), Vec::new());
    while code.len() <= LARGEST {
        match service.call::<Bytes>("code", (hash, code.len(), most)).await? {
            part if part.is_empty() => break,
            part => code.extend_from_slice(&part),
        }
    }
    if blake3::hash(&code) != hash {
        bail!(Load, "the code that arrived is not the code that was named");
    }
    Ok(code.into())
}
