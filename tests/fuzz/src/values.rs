//! A payload with handles, read as values of several types.

use std::collections::BTreeMap;

use ciborium::Value;
use isolatch::unstable::cbor::MAX_NESTING;
use isolatch::unstable::{Attachment, Payload, RawHandle, Reader};
use isolatch::{Bytes, Error, Handle, Node, Worker};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

#[derive(Serialize, Deserialize)]
pub enum Tree {
    Leaf,
    Handle(Handle),
    Number(f64, i128, Option<char>),
    Address { worker: Worker, bytes: Bytes },
    Failure(Error),
    List(Vec<Tree>),
    Map(BTreeMap<String, Option<Tree>>),
}

pub fn try_cbor(input: &[u8]) {
    let handle = Attachment::Handle(Node::current().fork());
    let attachments = vec![handle.clone(), Attachment::Bytes(b"text".to_vec()), handle];
    let payload = Payload { cbor: input.to_vec(), attachments };
    let is_too_deep = payload.nests_deeper_than(8);
    if let Ok(value) = ciborium::from_reader(input) {
        assert!(is_too_deep || depth(&value) <= 8, "the limit on nesting was passed unseen");
    }
    if !payload.nests_deeper_than(MAX_NESTING) {
        read::<Tree>(&payload);
        read::<Vec<Option<Handle>>>(&payload);
        read::<Vec<u8>>(&payload);
        read::<String>(&payload);
        read::<u32>(&payload);
    }
    // Integers are read without ciborium, which must agree.
    assert_eq!(payload.into_result::<i64>().ok().filter(|_| input[0] < 0x40), integer(input));
}

fn integer(input: &[u8]) -> Option<i64> {
    ciborium::from_reader(input).ok().filter(|_| input[0] < 0x40)
}

/// Whatever can be read can be written, and then reads as the same.
fn read<T: Serialize + DeserializeOwned>(payload: &Payload) {
    let mut reader = Reader::new(payload.clone());
    while let Ok(value) = reader.argument::<T>("value", "T") {
        let written = Payload::of(value).unwrap();
        let again = Payload::of(written.clone().into_result::<T>().unwrap()).unwrap();
        assert_eq!((again.size(), again.cbor), (written.size(), written.cbor));
    }
}

fn depth(value: &Value) -> usize {
    let inner = match value {
        Value::Tag(_, inner) => return depth(inner),
        Value::Array(items) => items.iter().map(depth).max(),
        Value::Map(pairs) => pairs.iter().map(|(key, value)| depth(key).max(depth(value))).max(),
        _ => return 0,
    };
    1 + inner.unwrap_or(0)
}
