//! Values in each of serde's representations, for the tests of values and their guest.

#![allow(missing_docs)]

use std::collections::BTreeMap;
use std::net::IpAddr;

use isolatch_core::node::{GuestHandle, Receiver, Sender};
use isolatch_core::{Handle, Worker};
use serde::{Deserialize, Serialize};

use crate::actors::Counter;

type Counted = Handle<dyn Counter>;

#[derive(Serialize, Deserialize)]
#[serde(tag = "kind")]
pub enum Parcel {
    Field { counter: Counted, nothing: () },
    Whole(Counted),
    Flattened(Flattened),
    Untagged { inner: Untagged },
    Adjacent { inner: Adjacent },
    External { inner: Result<(u8, Counted), ()> },
    Nested { inner: Vec<Option<Parcel>> },
    Sender(Sender<u32>),
    Ends { receiver: Receiver<u32>, worker: Worker, guest: GuestHandle },
}

#[derive(Serialize, Deserialize)]
pub struct Flattened {
    pub label: String,
    #[serde(flatten)]
    pub rest: BTreeMap<String, Counted>,
}

/// A handle must match none of the cases before its own, and no data may match that one.
#[derive(Serialize, Deserialize)]
#[serde(untagged)]
pub enum Untagged {
    Number(u64),
    List(Vec<u64>),
    Map(BTreeMap<String, Vec<u64>>),
    Struct { note: Option<String> },
    Handle(Wrapper),
    Text(String),
}

#[derive(Serialize, Deserialize)]
pub struct Wrapper(pub Option<Counted>);

#[derive(Serialize, Deserialize)]
#[serde(tag = "kind", content = "value")]
pub enum Adjacent {
    Handle(Counted),
}

impl Parcel {
    pub fn counters(&self) -> Vec<&Counted> {
        match self {
            Self::Field { counter, .. }
            | Self::Whole(counter)
            | Self::Untagged { inner: Untagged::Handle(Wrapper(Some(counter))) }
            | Self::Adjacent { inner: Adjacent::Handle(counter) }
            | Self::External { inner: Ok((_, counter)) } => vec![counter],
            Self::Flattened(flattened) => flattened.rest.values().collect(),
            Self::Nested { inner } => inner.iter().flatten().flat_map(Self::counters).collect(),
            _ => Vec::new(),
        }
    }
}

/// What serde cannot read from its buffer, in an enum for which it uses none.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "kind", content = "value")]
pub enum Unbuffered {
    Address(IpAddr),
    Wide(u128),
    Ratio(f32),
    Limit(Change),
}

/// In place of an `Option<Option<u8>>`.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub enum Change {
    Keep,
    Clear,
    Set(u8),
}
