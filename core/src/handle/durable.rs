//! What a host and its guests say to each other about durable workers. The WIT contract has the formats.

use std::any::type_name;
use std::fmt;
use std::sync::Arc;

use bytes::Bytes;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::{Attachment, Handle, Method, Object, Payload, RawHandle, Reader, Reply, Request};
use crate::{Error, Result, bail, cbor, err};

/// How the name of a function begins, if that is a method of a durable worker.
pub const FUNCTION_PREFIX: &str = "$durable ";
/// The method by which a guest passes a call on to a durable worker. Its arguments are a pair of
/// the class and the key, the name of the method that is meant, and then that method's own.
pub const CALL: &str = "$durable";
/// The same for [`KEYS`], [`STATE`] and [`DELETE`], which no handle to a durable worker offers.
pub const MANAGE: &str = "$manage-durable";
/// Lists keys. The key stands for their prefix, and the arguments are the key before and a limit.
pub const KEYS: &str = "$keys";
/// Gives whether there is a saved state, and then that state.
pub const STATE: &str = "$state";
/// Deletes what is saved, and gives whether there was anything.
pub const DELETE: &str = "$delete";
/// Runs the worker's alarm, if that is due.
pub const ALARM: &str = "$alarm";

/// The most bytes in a key, and in an idempotency key.
pub const MAX_KEY: usize = 512;
/// The most bytes in the name of a class, and in that of its guest.
const MAX_NAME: usize = 200;

/// Which durable worker is meant.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Name {
    /// The name of its guest.
    pub guest: String,
    /// The name of its interface, or of a script's class.
    pub class: String,
    /// Its key.
    pub key: String,
}

impl Name {
    /// Fails if any part is too long.
    pub fn new(guest: &str, class: &str, key: &str) -> Result<Self> {
        check_key(key)?;
        if [guest, class].iter().any(|name| !(1..=MAX_NAME).contains(&name.len())) {
            bail!(
                Invalid,
                "the names of a durable worker's guest and class have 1 to {MAX_NAME} bytes"
            );
        }
        Ok(Self { guest: guest.to_owned(), class: class.to_owned(), key: key.to_owned() })
    }
}

/// Fails if a key is too long.
pub fn check_key(key: &str) -> Result<()> {
    if key.len() > MAX_KEY {
        bail!(Invalid, "a key has at most {MAX_KEY} bytes, and {key:.40}… has {}", key.len());
    }
    Ok(())
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{}[{:?}]", self.guest, self.class, self.key)
    }
}

/// What an instance is told before its first call as a durable worker.
#[derive(Serialize, Deserialize)]
pub struct Wake {
    /// The worker's key.
    pub key: String,
    /// `None` for a new worker.
    pub saved: Option<Saved>,
}

/// All of a durable worker that outlasts its instance.
#[derive(Clone, Serialize, Deserialize)]
pub struct Saved {
    /// That of the state, which the guest's code chooses.
    pub version: u32,
    /// One item of CBOR.
    pub state: Bytes,
    /// Those that the state refers to by index.
    pub handles: Vec<Handle>,
    /// In milliseconds since 1970.
    pub alarm: Option<u64>,
}

impl Saved {
    /// Encodes a state.
    pub fn new(version: u32, state: &impl Serialize, alarm: Option<u64>) -> Result<Self> {
        let Payload { cbor, attachments } = Payload::of(state)?;
        let handles = attachments.into_iter().filter_map(|attachment| match attachment {
            Attachment::Handle(handle) => Some(handle),
            // Only a buffer that is passed by value is attached.
            Attachment::Bytes(_) => None,
        });
        Ok(Self { version, state: cbor.into(), handles: handles.collect(), alarm })
    }

    /// The state, as a payload of one value.
    pub fn into_payload(self) -> Payload {
        let attachments = self.handles.into_iter().map(Attachment::Handle).collect();
        Payload { cbor: self.state.into(), attachments }
    }

    /// Decodes the state.
    pub fn decode<T: DeserializeOwned>(self) -> Result<T> {
        let unreadable =
            |why| err!(Mismatch, "the saved state is not a `{}`: {why}", type_name::<T>());
        Reader::new(self.into_payload()).read().map_err(unreadable)
    }
}

/// Puts what an instance is told in front of a method's arguments.
pub fn join_arguments(
    wake: Option<Wake>,
    Payload { mut cbor, attachments }: Payload,
) -> Result<Payload> {
    let (own, mut front) = (attachments.len(), Payload { cbor: Vec::new(), attachments });
    front.push(wake)?;
    // The caller must not be able to pass the worker's own handles to it.
    if front.attachments.len() > own && !cbor::refers_within(&cbor, own) {
        bail!(Mismatch, "an argument refers to an attachment that is not there");
    }
    cbor::prepend(&front.cbor, &mut cbor);
    Ok(Payload { cbor, attachments: front.attachments })
}

/// Takes those two apart again.
pub fn split_arguments(mut reader: Reader) -> Result<(Option<Wake>, Reader)> {
    let wake: Option<Wake> = reader.result()?;
    let mut arguments = reader.rest();
    drop_attachments_of(wake.as_ref().and_then(|wake| wake.saved.as_ref()), &mut arguments);
    Ok((wake, Reader::new(arguments)))
}

/// Takes a method's result apart from what is to be saved.
pub fn split_outcome(mut outcome: Payload) -> Result<(Payload, Option<Saved>)> {
    let length = cbor::items(&outcome.cbor).next().map_or(0, <[u8]>::len);
    let (result, attachments) = (outcome.cbor[..length].to_vec(), outcome.attachments);
    outcome.cbor.drain(..length);
    let mut reader = Reader::new(Payload { cbor: outcome.cbor, attachments });
    let broken = |why| err!(Trap, "the guest did not say what is to be saved: {why}");
    let saved: Option<Saved> = reader.read().map_err(broken)?;
    let mut result = Payload { cbor: result, attachments: reader.rest().attachments };
    drop_attachments_of(saved.as_ref(), &mut result);
    Ok((result, saved))
}

fn drop_attachments_of(saved: Option<&Saved>, payload: &mut Payload) {
    let handles = saved.map_or(0, |saved| saved.handles.len());
    payload.attachments.truncate(payload.attachments.len().saturating_sub(handles));
}

/// A handle to one of a guest's durable workers.
pub fn handle(guest: &impl RawHandle, class: &str, key: &str) -> Handle {
    guest.object().durable(class, key).unwrap_or_else(|| through(guest, CALL, class, key))
}

/// A handle whose calls are passed on by the guest's method [`CALL`] or [`MANAGE`].
pub fn through(guest: &impl RawHandle, method: &'static str, class: &str, key: &str) -> Handle {
    struct Through(Handle, &'static str, Name);

    impl Object for Through {
        fn start(self: Arc<Self>, method: &Method, request: Request) -> Reply {
            let Self(guest, carrier, Name { class, key, .. }) = &*self;
            match request.arguments.after(&method.name).and_then(|it| it.after((class, key))) {
                Ok(arguments) => {
                    guest.start(&method.renamed(*carrier), Request { arguments, ..request })
                }
                Err(error) => error.into(),
            }
        }
    }

    let guest = Handle::from_object(guest.object().clone());
    match Name::new("?", class, key) {
        Ok(name) => Handle::from_object(Arc::new(Through(guest, method, name))),
        Err(error) => failing(error),
    }
}

/// A handle whose calls all fail with this error.
pub fn failing(error: Error) -> Handle {
    struct Failing(Error);

    impl Object for Failing {
        fn start(self: Arc<Self>, _: &Method, _: Request) -> Reply {
            self.0.clone().into()
        }
    }

    Handle::from_object(Arc::new(Failing(error)))
}
