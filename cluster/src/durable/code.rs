//! The code that a cluster keeps for each name that has durable workers.
//!
//! The first code that is used under a name gets it. Other code gets it only by being deployed. A
//! member whose code was deployed earlier can still call, so that an upgrade breaks no caller.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use isolatch::gateway::{DurableGuest, Gateway, Naming, Wasm};
use isolatch::unstable::{bail, err};
use isolatch::{Bytes, Guest, Result};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::records::{Head, Records, escape, never_began};

/// A node runs the code that it has for this long, before it looks for newer.
pub const FRESH: Duration = Duration::from_secs(1);
/// How many earlier hashes a name keeps, and how many names a member keeps anything for.
const MOST: usize = 256;

#[derive(Clone, Serialize, Deserialize)]
struct Deployment {
    /// The present code's first, and then the earlier ones.
    hashes: Vec<Bytes>,
    /// Whether somebody chose this code for the name, which then has the config's exceptions.
    is_chosen: bool,
}

pub struct Deployments {
    records: Arc<Records>,
    /// This member's code that is known to be its name's.
    known: Mutex<HashSet<(Arc<str>, [u8; 32])>>,
    loaded: Mutex<HashMap<String, Arc<tokio::sync::Mutex<Option<Loaded>>>>>,
}

struct Loaded {
    guest: Guest,
    hash: [u8; 32],
    is_chosen: bool,
    /// When it was last known to be the present code.
    checked: Instant,
}

fn key(guest: &str) -> String {
    format!("c.{}", escape(guest))
}

impl Deployment {
    fn has(&self, wasm: &Wasm) -> bool {
        self.hashes.iter().any(|hash| hash[..] == wasm.hash)
    }
}

impl Deployments {
    pub fn new(records: Arc<Records>) -> Arc<Self> {
        Arc::new(Self { records, known: Mutex::default(), loaded: Mutex::default() })
    }

    /// Checks that the state of a guest's name belongs to its code, as it does from now on if the
    /// name has none.
    pub async fn check(&self, guest: &DurableGuest) -> Result<()> {
        let wasm = guest.wasm();
        let entry = (wasm.name.clone(), wasm.hash);
        if !self.known.lock().contains(&entry) {
            let is_wanted = |present: Option<&Deployment>| match present {
                Some(present) if present.has(&wasm) => Ok(false),
                Some(_) => Err(err!(
                    Taken,
                    "the cluster's durable workers of `{}` have other code: rename this guest, or give \
                     them its code with `isolatch durable deploy` or `Cluster::deploy`",
                    wasm.name
                )),
                None if guest.has_classes() => Ok(true),
                None => Err(err!(NotFound, "guest `{}` has no durable class", wasm.name)),
            };
            self.write(&wasm, false, is_wanted).await.map_err(never_began)?;
            let mut known = self.known.lock();
            if known.len() >= MOST {
                known.clear();
            }
            known.insert(entry);
        }
        guest.trust();
        Ok(())
    }

    /// Makes this the code of its name. Gives how long it may take until every node runs it.
    pub async fn deploy(&self, wasm: &Wasm) -> Result<Duration> {
        self.write(wasm, true, |_| Ok(true)).await
    }

    /// The same, if the name has had the `old` code.
    pub async fn replace(&self, old: &Wasm, new: &Wasm) -> Result<Duration> {
        if !self.records.exists().await? {
            return Ok(Duration::ZERO);
        }
        self.write(new, true, |present| Ok(present.is_some_and(|it| it.has(old)))).await
    }

    async fn write(
        &self,
        wasm: &Wasm,
        is_chosen: bool,
        is_wanted: impl Fn(Option<&Deployment>) -> Result<bool>,
    ) -> Result<Duration> {
        let (records, key) = (self.records.open().await?, key(&wasm.name));
        loop {
            let (head, revision) = records.read::<Deployment>(&key).await?;
            if !is_wanted(head.as_ref().map(|head| &head.about))? {
                return Ok(Duration::ZERO);
            }
            let mut hashes = head.map_or_else(Vec::new, |head| head.about.hashes);
            hashes.retain(|hash| hash[..] != wasm.hash);
            hashes.insert(0, Bytes::copy_from_slice(&wasm.hash));
            // A head must fit in one value.
            hashes.truncate(MOST.min(records.store.max_value() / 128).max(1));
            let body = records.upload(&key, wasm.bytes.clone()).await?;
            let head = Head::new(Deployment { hashes, is_chosen }, Some(body));
            if records.write(&key, &head, revision).await?.is_some() {
                records.remove_parts(&key, revision).await;
                return Ok(if revision == 0 { Duration::ZERO } else { FRESH });
            }
        }
    }

    /// The present code of a name, loaded on this node.
    pub async fn guest(
        self: &Arc<Self>,
        name: &str,
        gateway: impl FnOnce() -> Result<Gateway>,
    ) -> Result<Arc<DurableGuest>> {
        let mut loaded = self.slot(name).lock_owned().await;
        if let Some(Loaded { guest, .. }) =
            loaded.as_ref().filter(|it| it.checked.elapsed() < FRESH)
        {
            return Ok(Gateway::durable_guest(guest));
        }
        // A caller that gives up must not undo a compile that the next one needs.
        let (this, name, gateway) = (self.clone(), name.to_owned(), gateway()?);
        let task = tokio::spawn(async move {
            let present = this.load(&name, loaded.as_ref(), &gateway).await.map_err(never_began)?;
            Ok(Gateway::durable_guest(&loaded.insert(present).guest))
        });
        task.await.unwrap_or_else(|_| Err(err!(Cancelled, "the host has stopped")))
    }

    fn slot(&self, name: &str) -> Arc<tokio::sync::Mutex<Option<Loaded>>> {
        let mut all = self.loaded.lock();
        if let Some(slot) = all.get(name) {
            return slot.clone();
        }
        let unused = all.iter().filter_map(|(name, slot)| {
            Some((slot.try_lock().ok()?.as_ref().map(|it| it.checked), name))
        });
        if let Some(oldest) =
            unused.min().map(|(_, name)| name.clone()).filter(|_| all.len() >= MOST)
        {
            all.remove(&oldest);
        }
        all.entry(name.to_owned()).or_default().clone()
    }

    async fn load(&self, name: &str, before: Option<&Loaded>, gateway: &Gateway) -> Result<Loaded> {
        let (records, key, checked) = (self.records.open().await?, key(name), Instant::now());
        let (Some(Head { about: Deployment { hashes, is_chosen }, body: Some(body), .. }), _) =
            records.read(&key).await?
        else {
            bail!(
                NotFound,
                "the cluster has no code for the durable workers of `{name}`: deploy it"
            );
        };
        let hash = hashes.first().and_then(|hash| hash[..].try_into().ok()).unwrap_or_default();
        let kept = before
            .filter(|it| it.hash == hash && it.is_chosen == is_chosen)
            .map(|it| it.guest.clone());
        let guest = match gateway.own_guest(name, hash).or(kept) {
            Some(guest) => guest,
            None if is_chosen => {
                gateway.load_deployed(name, records.download(&key, &body).await?).await?
            }
            None => {
                gateway
                    .load_sent(Naming::Cluster, name, records.download(&key, &body).await?)
                    .await?
            }
        };
        Ok(Loaded { guest, hash, is_chosen, checked })
    }

    /// Lets go of the guests, which hold the host.
    pub fn close(&self) {
        let _loaded = std::mem::take(&mut *self.loaded.lock());
    }
}
