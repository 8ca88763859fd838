//! One snippet's call to an interpreter or a session: its inputs, its limits and its output.

use std::any::type_name;
use std::fmt;
use std::marker::PhantomData;
use std::sync::Arc;
use std::time::Duration;

use isolatch_core::unstable::cbor::{Header, encode_header};
use isolatch_core::unstable::{
    BoxFuture, CallLimits, Method, Object, Payload, RawHandle, Reply, Request, call,
};
use isolatch_core::{Call, Handle, Result, bail, err};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::sync::mpsc;

use crate::config::show_size;

/// With so many on their way to the listener, a snippet that prints waits.
const PIECES_IN_FLIGHT: usize = 4;

type Listener = Box<dyn FnMut(&str) + Send>;

/// A snippet that runs when it is awaited. With `()` for `R`, its value is ignored.
///
/// Dropping its future interrupts it.
#[must_use = "a snippet runs only when it is awaited"]
pub struct Eval<R> {
    target: Handle,
    /// The code, and a map of the inputs that has yet to be ended.
    arguments: Result<Payload>,
    limits: CallLimits,
    deadline: Option<Duration>,
    retries: Option<u32>,
    listener: Option<Listener>,
    most_output: u64,
    result: PhantomData<fn() -> R>,
}

/// How a snippet ended, with all that it printed.
#[derive(Debug)]
#[non_exhaustive]
pub struct Evaluated<R> {
    /// The value of its last expression, or why there is none.
    pub result: Result<R>,
    /// Its stdout and stderr together, in the order in which it wrote them.
    pub output: String,
}

impl<R: DeserializeOwned> Eval<R> {
    pub(super) fn new(target: Handle, code: String, most_output: u64) -> Self {
        let arguments = Payload::of(code).map(|mut arguments| {
            encode_header(Header::Map(None), &mut arguments.cbor);
            arguments
        });
        let (limits, deadline, retries, listener, result) = Default::default();
        Self { target, arguments, limits, deadline, retries, listener, most_output, result }
    }

    /// Gives the snippet a variable. A [`Handle`] arrives as an object with awaitable methods.
    pub fn with(mut self, name: &str, value: impl Serialize) -> Self {
        self.arguments = self.arguments.and_then(|mut arguments| {
            arguments.push(name).and_then(|()| arguments.push(value)).map(|()| arguments)
        });
        self
    }

    /// Tightens `limits.timeout`.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.limits = self.limits.min(CallLimits { timeout: Some(timeout), ..Default::default() });
        self
    }

    /// Tightens `limits.memory`, in bytes, for a snippet that is not in a session.
    pub fn memory(mut self, bytes: u64) -> Self {
        self.limits = self.limits.min(CallLimits { memory: Some(bytes), ..Default::default() });
        self
    }

    /// Tightens `limits.fuel`, which must be set, for a snippet that is not in a session.
    pub fn fuel(mut self, fuel: u64) -> Self {
        self.limits = self.limits.min(CallLimits { fuel: Some(fuel), ..Default::default() });
        self
    }

    /// Bounds the whole wait, as [`Call::deadline`] does.
    pub fn deadline(mut self, within: Duration) -> Self {
        self.deadline = self.deadline.into_iter().chain([within]).min();
        self
    }

    /// Marks the snippet as idempotent, to be [run again](Call::retry) up to this many times.
    pub fn retry(mut self, times: u32) -> Self {
        self.retries = Some(times);
        self
    }

    /// Streams what the snippet prints, a line or more at a time, to the task that awaits it.
    /// Otherwise that is the guest's output, which is logged.
    pub fn on_output(mut self, listener: impl FnMut(&str) + Send + 'static) -> Self {
        self.listener = Some(Box::new(listener));
        self
    }

    /// Runs the snippet, and gives what it printed too, whether or not it succeeded.
    ///
    /// To print more than `limits.payload` is a [`Limit`](crate::ErrorKind::Limit) error.
    pub async fn output(mut self) -> Evaluated<R> {
        let (mut output, mut listener, most) =
            (String::new(), self.listener.take(), self.most_output);
        let result = self.listen(|text| {
            if (output.len() + text.len()) as u64 > most {
                bail!(
                    Limit,
                    "the snippet printed more than `limits.payload` of {}",
                    show_size(most)
                );
            }
            listener.iter_mut().for_each(|listener| listener(text));
            output.push_str(text);
            Ok(())
        });
        Evaluated { result: result.await, output }
    }

    async fn listen(self, mut hear: impl FnMut(&str) -> Result<()>) -> Result<R> {
        let (sender, mut pieces) = mpsc::channel(PIECES_IN_FLIGHT);
        let mut call = self.call(Some(Handle::from_object(Arc::new(Output(sender)))));
        let result = loop {
            tokio::select! {
                biased;
                result = &mut call => break result,
                Some(text) = pieces.recv() => hear(&text)?,
            }
        };
        pieces.close();
        while let Ok(text) = pieces.try_recv() {
            hear(&text)?;
        }
        result
    }

    fn call(self, output: Option<Handle>) -> Call<R> {
        let wants_value = type_name::<R>() != type_name::<()>();
        let arguments = self.arguments.and_then(|mut arguments| {
            encode_header(Header::Break, &mut arguments.cbor);
            arguments.push(output).and_then(|()| arguments.push(wants_value)).map(|()| arguments)
        });
        let call = call(&self.target, "eval", arguments, Payload::into_result);
        let call = self.limits.timeout.into_iter().fold(call, Call::timeout);
        let call = self.limits.memory.into_iter().fold(call, Call::memory);
        let call = self.limits.fuel.into_iter().fold(call, Call::fuel);
        let call = self.deadline.into_iter().fold(call, Call::deadline);
        self.retries.into_iter().fold(call, Call::retry)
    }
}

impl<R: DeserializeOwned + Send + 'static> IntoFuture for Eval<R> {
    type Output = Result<R>;
    type IntoFuture = BoxFuture<Result<R>>;

    fn into_future(mut self) -> Self::IntoFuture {
        let Some(mut listener) = self.listener.take() else { return Box::pin(self.call(None)) };
        Box::pin(self.listen(move |text| {
            listener(text);
            Ok(())
        }))
    }
}

impl<R> fmt::Debug for Eval<R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Eval").finish_non_exhaustive()
    }
}

/// The object that a snippet writes to. Each call to it brings one piece of text.
struct Output(mpsc::Sender<String>);

impl Object for Output {
    fn start(self: Arc<Self>, _: &Method, request: Request) -> Reply {
        Reply::later(async move {
            let sent = self.0.send(request.arguments.into_result()?).await;
            sent.map_err(|_| err!(Cancelled, "nobody reads this snippet's output any more"))?;
            Payload::of(())
        })
    }
}
