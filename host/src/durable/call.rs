//! The life of a call to a durable worker, on the host that has it awake.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use isolatch_core::unstable::durable::{
    ALARM, DELETE, STATE, Wake, check_key, join_arguments, split_outcome,
};
use isolatch_core::unstable::{
    IDEMPOTENT, METHODS, Method, Payload, RawError, Reader, Request, time_limit,
};
use isolatch_core::{Error, Result, bail, err};
use tokio::sync::{MutexGuard, OwnedSemaphorePermit};
use tokio::task::coop::unconstrained;

use super::awake::{Awake, Worker};
use super::guest::DurableGuest;
use super::handle::locate;
use super::record::{Record, now};
use super::storage::{Commit, Storage, Usage};
use super::{Durables, RELEASE};
use crate::instance::Caller;
use crate::pool::KeptInstance;
use crate::pool::reply::ReplySender;
use crate::pool::shut_down::ShutDown;

/// The pause before an alarm that has failed runs again. It doubles for each further failure.
const FIRST_ALARM_PAUSE_MS: u64 = 1000;
const LONGEST_ALARM_PAUSE_MS: u64 = 3_600_000;

pub struct DurableCall {
    durables: Arc<Durables>,
    storage: Arc<dyn Storage>,
    worker: Arc<Worker>,
    /// The code whose handle it was made through.
    origin: Option<Arc<DurableGuest>>,
    method: Method,
    idempotency_key: Option<String>,
}

/// How a call will end, once what it has changed is committed.
struct Ran {
    outcome: Result<Payload>,
    /// The new record, which with `Some(None)` is deleted.
    change: Option<Option<Record>>,
    /// What the guest may have saved in all.
    most: Usage,
    /// One that holds the new record's state.
    instance: Option<Arc<KeptInstance>>,
    _place: Option<OwnedSemaphorePermit>,
}

impl From<Result<Payload>> for Ran {
    fn from(outcome: Result<Payload>) -> Self {
        Self { outcome, change: None, most: Usage::default(), instance: None, _place: None }
    }
}

impl DurableCall {
    pub fn new(
        durables: &Arc<Durables>,
        storage: Arc<dyn Storage>,
        worker: Arc<Worker>,
        origin: Option<Arc<DurableGuest>>,
        method: &Method,
    ) -> Self {
        Self {
            durables: durables.clone(),
            storage,
            worker,
            origin,
            method: method.clone(),
            idempotency_key: None,
        }
    }

    /// Sees it to its end. Its first poll gives it its place in line.
    pub async fn serve(mut self, request: Request, mut reply: ReplySender) {
        let outcome = match self.take_idempotency_key(request) {
            Ok(request) => self.in_turn(request, &mut reply).await,
            Err(error) => Err(error),
        };
        let outcome = outcome.map_err(|error| locate(&self.worker.name, error, &self.method.name));
        // Whoever has the result finds the worker idle.
        drop(self);
        reply.send(outcome);
    }

    async fn in_turn(&self, request: Request, reply: &mut ReplySender) -> Result<Payload> {
        let until_commit = async {
            let mut turn = self.take_turn(&request).await?;
            let was_awake = turn.is_some();
            let ran = self.run(&mut turn, request).await?;
            Ok::<_, Error>((turn, was_awake, ran))
        };
        let (mut turn, was_awake, ran) = tokio::select! {
            biased;
            () = reply.closed() => bail!(Cancelled, "the call was dropped"),
            ran = until_commit => ran?,
        };

        // Nothing cancels it from here on. After an error the worker sleeps, and so is read again.
        let Some(mut awake) = turn.take() else { return ran.outcome };
        if let Some(record) = ran.change {
            let (bytes, alarm) = (
                record.as_ref().map(Record::encode).transpose()?,
                record.as_ref().and_then(|it| it.alarm),
            );
            awake.claim.commit(Commit { record: bytes, alarm, most: ran.most }).await?;
            awake.record = Ok(record);
            awake.instance = None;
            alarm.iter().for_each(|&alarm| self.durables.schedule(alarm, &self.worker.name));
        } else if let Some(confirmation) = awake.claim.confirm().filter(|_| was_awake) {
            // An error can tell of stale state as well as a result can.
            confirmation.await?;
        }
        awake.instance = ran.instance.or(awake.instance);
        *turn = Some(awake);
        ran.outcome
    }

    fn take_idempotency_key(&mut self, request: Request) -> Result<Request> {
        if self.method.name != IDEMPOTENT {
            return Ok(request);
        }
        let mut reader = Reader::new(request.arguments);
        let (key, method): (String, String) = reader.argument("key", "(String, String)")?;
        check_key(&key)?;
        if method.starts_with('$') {
            bail!(
                Invalid,
                "a call has one idempotency key, and only a worker's own methods take one"
            );
        }
        (self.idempotency_key, self.method) = (Some(key), self.method.renamed(method));
        Ok(Request { arguments: reader.rest(), ..request })
    }

    /// The embedder's call waits for as long as it takes, since it holds up no other.
    async fn take_turn(&self, request: &Request) -> Result<MutexGuard<'_, Option<Awake>>> {
        let Worker { turn, urgent: (urgent, news), name } = &*self.worker;
        // A task that has had its share of the thread would otherwise lose its place in line.
        let mut next = std::pin::pin!(unconstrained(turn.lock()));
        let mut turn = match futures::future::poll_immediate(&mut next).await {
            Some(turn) => turn,
            None if request.context.caller.is_none() && self.method.name != RELEASE => next.await,
            None => {
                urgent.fetch_add(1, SeqCst);
                scopeguard::defer!(urgent.fetch_sub(1, SeqCst););
                news.notify_one();
                let timeout = request.limits.timeout.unwrap_or(self.durables.timeout);
                tokio::select! {
                    biased;
                    turn = next => turn,
                    () = time_limit(timeout), if self.method.name != RELEASE => {
                        bail!(Timeout, "the call waited {timeout:.1?} for {name}, which was busy all that time")
                    }
                }
            }
        };
        // It may have woken before the host joined a cluster, or joined that again.
        turn.take_if(|awake| !Arc::ptr_eq(&awake.storage, &self.storage));
        Ok(turn)
    }

    /// Does all but commit.
    async fn run(&self, turn: &mut Option<Awake>, request: Request) -> Result<Ran> {
        Ok(match &*self.method.name {
            RELEASE => Payload::of(turn.take().is_some()).into(),
            METHODS => {
                let version = self.guest().await?.version();
                Payload::of(version.code.functions.durable_signatures(&self.worker.name.class)?)
                    .into()
            }
            STATE => match self.wake(turn).await?.record()?.and_then(|it| it.saved(&self.durables))
            {
                Some(saved) => saved.into_payload().after(true).into(),
                None => Payload::of(false).into(),
            },
            DELETE => {
                let is_there = !matches!(self.wake(turn).await?.record, Ok(None));
                Ran { change: is_there.then_some(None), ..Payload::of(is_there).into() }
            }
            ALARM => self.run_alarm(turn, request).await?,
            _ => self.run_method(turn, request).await?,
        })
    }

    async fn run_method(&self, turn: &mut Option<Awake>, mut request: Request) -> Result<Ran> {
        let guest = self.guest().await?;
        let (_loaded, _place) = (guest.object.upgrade(), self.take_place(&guest, &request).await?);
        let (version, name) = (guest.version(), &self.worker.name);
        let function = version.code.functions.find_durable(&name.class, &self.method)?;
        let (config, awake) = (&version.code.policy.durable, self.wake(turn).await?);
        let once = self.idempotency_key.as_deref().map(|key| (key, &*self.method.name));
        if let Some((once, record)) = once.zip(awake.record()?)
            && let Some(result) = record.result(once, config, &self.durables)?
        {
            return Ok(Ok(result).into());
        }

        // The worker gets its instance back only if the call succeeds, which undoes one that does not.
        let instance = awake.instance.take().filter(|it| Arc::ptr_eq(&it.version, &version));
        let instance = instance.unwrap_or_else(|| KeptInstance::new(version.clone()));
        let before = awake.record.as_ref().ok().and_then(Option::as_ref);
        let wake = instance.memory().is_none().then(|| Wake {
            key: name.key.clone(),
            saved: before.and_then(|it| it.saved(&self.durables)),
        });
        request.arguments = join_arguments(wake, request.arguments)?;
        let chain = match Caller::of(&request.context).and_then(|caller| caller.chain.as_ref()) {
            Some(outer) => Arc::new([&outer[..], &awake.chain].concat()),
            None => awake.chain.clone(),
        };
        let outcome = async { instance.call(function, request, chain)?.outcome().await }.await;
        let ran = outcome.map_err(without_call_frame).and_then(split_outcome).and_then(
            |(result, saved)| {
                let mut after = None;
                if saved.is_some() || once.is_some() {
                    let record = after.insert(before.cloned().unwrap_or_default());
                    record.expire_results(config);
                    saved.map_or(Ok(()), |saved| record.save(saved, config))?;
                    once.map_or(Ok(()), |once| record.keep_result(once, result.clone(), config))?;
                }
                let change = after.filter(|after| Some(after) != before).map(Some);
                Ok(Ran {
                    outcome: Ok(result),
                    change,
                    most: Usage::allowed_by(config),
                    instance: Some(instance),
                    _place,
                })
            },
        );
        Ok(ran.unwrap_or_else(|error| Err(error).into()))
    }

    async fn run_alarm(&self, turn: &mut Option<Awake>, request: Request) -> Result<Ran> {
        let (name, record) = (&self.worker.name, self.wake(turn).await?.record()?.cloned());
        let alarm = record.as_ref().and_then(|record| record.alarm);
        let Some(mut record) = record.filter(|_| alarm.is_some_and(|alarm| alarm <= now())) else {
            alarm.iter().for_each(|&later| self.durables.schedule(later, name));
            return Ok(Payload::of(()).into());
        };
        // One whose guest has been dropped waits until that is loaded again.
        let guest = self.durables.guest(&name.guest).and_then(|guest| guest.object.upgrade());
        if guest.is_none() && !self.durables.is_in_cluster() {
            return Ok(Payload::of(()).into());
        }
        let error = match self.run_method(turn, request).await {
            Ok(ran @ Ran { outcome: Ok(_), change: Some(_), .. }) => return Ok(ran),
            Ok(Ran { outcome: Ok(_), .. }) => {
                err!(Invalid, "it set the alarm to the same time again")
            }
            Ok(Ran { outcome: Err(error), .. }) | Err(error) => error,
        };
        // It has not failed by its own doing, and runs again when the host does.
        if self.durables.has_stopped() {
            return Err(error);
        }
        let failures = record.alarm_failures.unwrap_or(0);
        let pause = LONGEST_ALARM_PAUSE_MS.min(FIRST_ALARM_PAUSE_MS << failures.min(32));
        tracing::warn!(worker = %name, %error, "an alarm failed, and runs again in {} s", pause / 1000);
        if failures == 0 {
            self.durables
                .registry
                .report(format!("an alarm of guest `{}`", name.guest), locate(name, error, ALARM));
        }
        (record.alarm, record.alarm_failures) =
            (Some(now() + pause), Some(failures.saturating_add(1)));
        // Counting the failure takes a few bytes, which no setting may refuse.
        let most = Usage { keys: i64::MAX, bytes: i64::MAX, alarms: i64::MAX };
        Ok(Ran { change: Some(Some(record)), most, ..Payload::of(()).into() })
    }

    async fn guest(&self) -> Result<Arc<DurableGuest>> {
        let name = &self.worker.name.guest;
        match self.storage.guest(name) {
            Some(kept) => kept.await,
            None => self
                .origin
                .clone()
                .or_else(|| self.durables.guest(name))
                .ok_or_else(|| err!(NotFound, "no guest `{name}` is loaded")),
        }
    }

    /// Takes one of the guest's `durable.calls`. Those that have them may be waiting for this very
    /// call, or for one behind it, and then it goes ahead without.
    async fn take_place(
        &self,
        guest: &DurableGuest,
        request: &Request,
    ) -> Result<Option<OwnedSemaphorePermit>> {
        let (urgent, news) = &self.worker.urgent;
        let mut place = guest.calls.clone().try_acquire_owned().ok();
        if place.is_none() && request.context.caller.is_none() {
            let is_awaited = async {
                while urgent.load(SeqCst) == 0 {
                    news.notified().await;
                }
            };
            place = tokio::select! {
                place = guest.calls.clone().acquire_owned() => place.ok(),
                () = is_awaited => None,
            };
        }
        if self.durables.has_stopped() { Err(ShutDown.into()) } else { Ok(place) }
    }

    async fn wake<'a>(&self, turn: &'a mut Option<Awake>) -> Result<&'a mut Awake> {
        if let Some(awake) = turn {
            return Ok(awake);
        }
        let (name, storage) = (&self.worker.name, self.storage.clone());
        let (claim, bytes) = storage.clone().claim(name.clone()).await?;
        let (record, chain) =
            (bytes.map(Record::decode).transpose(), Arc::new(vec![(**name).clone()]));
        Ok(turn.insert(Awake { storage, claim, record, instance: None, chain }))
    }
}

impl Awake {
    fn record(&self) -> Result<Option<&Record>> {
        self.record.as_ref().map(Option::as_ref).map_err(Error::clone)
    }
}

impl Drop for DurableCall {
    fn drop(&mut self) {
        self.durables.workers.leave(&self.worker);
    }
}

/// The pool has named the function, where the worker and its method say more.
fn without_call_frame(mut error: Error) -> Error {
    error.details().path.pop_front();
    error
}
