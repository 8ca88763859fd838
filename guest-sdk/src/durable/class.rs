//! Runs a durable worker's methods, and tells the host what each has changed.

use std::any::Any;
use std::cell::RefCell;
use std::sync::Arc;

use isolatch_core::unstable::durable::{ALARM, FUNCTION_PREFIX, Saved, Wake, split_arguments};
use isolatch_core::unstable::{BoxFuture, Payload, RawHandle, Reader, Signature, bail, err};
use isolatch_core::{Handle, MaybeSend, MaybeSync, Result, Serve};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::hooks::Hooks;
use super::{OldState, WORKER, Worker, alarm_in_milliseconds};

const FIRST_VERSION: u32 = 1;

thread_local! {
    /// An [`Awake`], between this instance's calls.
    static AWAKE: RefCell<Option<Box<dyn Any>>> = const { RefCell::new(None) };
}

/// What `export!` says about a durable type.
pub struct Class {
    /// The name of its interface.
    pub name: &'static str,
    /// That interface's methods.
    pub methods: &'static [Signature],
    /// Runs the method of an index. The one after the last is the alarm.
    pub call: fn(usize, Reader) -> BoxFuture<Result<Payload>>,
}

impl Class {
    /// Its methods, as functions of the guest's.
    pub(crate) fn signatures(&self) -> impl Iterator<Item = Signature> {
        let alarm = Signature { name: ALARM.into(), text: "()".into(), identity: None };
        self.methods.iter().cloned().chain([alarm]).map(|method| Signature {
            name: format!("{FUNCTION_PREFIX}{}.{}", self.name, method.name).into(),
            ..method
        })
    }

    /// Runs the function of an index, among those of all these classes.
    pub(crate) fn call_among(
        all: &[Self],
        mut index: usize,
        arguments: Reader,
    ) -> BoxFuture<Result<Payload>> {
        for class in all {
            match index.checked_sub(class.methods.len() + 1) {
                Some(beyond) => index = beyond,
                None => return (class.call)(index, arguments),
            }
        }
        unreachable!("the host calls only the functions that are listed")
    }
}

struct Awake<T> {
    state: Arc<T>,
    /// As this instance encodes it. Another may put a `HashMap` in another order.
    saved: Saved,
}

/// What [`Class::call`] does for the type `T` behind the interface `I`.
pub fn call<T, I>(hooks: Hooks<T>, index: usize, arguments: Reader) -> BoxFuture<Result<Payload>>
where
    T: Default + Serialize + DeserializeOwned + MaybeSend + MaybeSync + 'static,
    I: Serve<T> + ?Sized,
{
    Box::pin(async move {
        let (wake, arguments) = split_arguments(arguments)?;
        let mut awake: Box<Awake<T>> = match wake {
            Some(wake) => Box::new(Awake::new(wake, &hooks)?),
            None => AWAKE.take().and_then(|it| it.downcast().ok()).expect("the host has woken it"),
        };
        let state = awake.state.clone();
        let mut outcome = match hooks.alarm {
            _ if index < I::METHODS.len() => I::dispatch(state, index, arguments).await?,
            Some(alarm) => {
                super::clear_alarm();
                Payload::of(alarm(state).await?)?
            }
            None => {
                bail!(NotFound, "an alarm is due, but the type does not implement `durable::Alarm`")
            }
        };
        outcome.push(awake.changes()?)?;
        AWAKE.set(Some(awake));
        Ok(outcome)
    })
}

impl<T: Default + Serialize + DeserializeOwned> Awake<T> {
    fn new(Wake { key, saved }: Wake, hooks: &Hooks<T>) -> Result<Self> {
        let alarm = saved.as_ref().and_then(|saved| saved.alarm);
        WORKER.set(Some(Worker { key, alarm, can_take_alarm: hooks.alarm.is_some() }));
        let version = hooks.migration.map_or(FIRST_VERSION, |(version, _)| version);
        let state = match (saved, hooks.migration) {
            (None, _) => T::default(),
            (Some(saved), _) if saved.version == version => saved.decode()?,
            (Some(saved), Some((_, migrate))) if saved.version < version => {
                migrate(OldState(saved))?
            }
            (Some(Saved { version: found, .. }), _) => {
                return Err(err!(
                    Mismatch,
                    "the saved state has version {found}, and this code has {version}"
                ));
            }
        };
        Ok(Self { saved: Saved::new(version, &state, alarm)?, state: Arc::new(state) })
    }

    /// What is to be saved, unless that is what it was.
    fn changes(&mut self) -> Result<Option<&Saved>> {
        let (now, before) =
            (Saved::new(self.saved.version, &*self.state, alarm_in_milliseconds())?, &self.saved);
        let is_same = |(a, b): (&Handle, &Handle)| Arc::ptr_eq(a.object(), b.object());
        if (&now.state, now.alarm) == (&before.state, before.alarm)
            && now.handles.iter().zip(&before.handles).all(is_same)
        {
            return Ok(None);
        }
        self.saved = now;
        Ok(Some(&self.saved))
    }
}
