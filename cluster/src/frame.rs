//! What two members say to each other, as CBOR.
//!
//! A member of the first release drops a frame that it does not know, and ignores a field. So the
//! later frames go only to members that have announced the [`Ability`](crate::transport::Ability).

use std::sync::Arc;
use std::time::Duration;

use isolatch::gateway::{RemoteCaller, Token};
use isolatch::node::Change;
use isolatch::unstable::Signature;
use isolatch::unstable::durable::Name;
use isolatch::unstable::events::Interest;
use isolatch::{Bytes, Error, Worker};
use serde::{Deserialize, Serialize};

use crate::trace::TraceContext;

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Frame {
    Call(u64, Box<Call>),
    /// Nobody waits for this call any more.
    Cancel(u64),
    /// A batch of a call's events.
    Events(u64, Bytes),
    Reply(u64, Result<Values, Error>),
    /// No handle to this object is left.
    Release(u64),
    /// The sender passes its handle `object` to the member `to`, which will know it as `transfer`.
    Give {
        object: u64,
        to: u64,
        #[serde(rename = "gift")]
        transfer: u64,
    },
    /// The sender was given `transfer` by the member `from`, whose `Give` may not have arrived yet.
    Claim {
        #[serde(rename = "gift")]
        transfer: u64,
        from: u64,
    },
    /// Changes to the sender's own anchors, after all of those are forgotten if `afresh`.
    Anchors {
        afresh: bool,
        changes: Vec<Change>,
        more: bool,
    },
    /// The sender leaves, and is not lost.
    Goodbye,

    /// Asks for an acknowledgement at once.
    Ping,
    /// The member of this id has let its lease grow old, and is worth a ping.
    Overdue(u64),
    /// This call to a guest has not begun and never will, since the sender takes no more work.
    Declined(u64),

    /// Asks for the receiver's anchors under a path, which `Listed` follows.
    List(String),
    /// With the revision of the sender's anchors.
    Listed(u64),
    /// The paths under which the sender wants each change as it happens, in place of earlier ones.
    Watch(Vec<String>),
}

#[derive(Serialize, Deserialize)]
pub struct Call {
    pub target: Target,
    pub method: String,
    pub arguments: Values,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub expected: Option<Signature>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub timeout: Option<Duration>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub memory: Option<u64>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub fuel: Option<u64>,
    /// The guest that made it, unless an embedder did.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub guest: Option<RemoteCaller>,
    /// What the caller's listeners want, if it has any.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub interest: Option<Interest>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub trace: Option<TraceContext>,
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Target {
    /// The receiver's node, with its embedder's authority.
    Node,
    /// What the cluster itself asks of a member.
    Member,
    /// An object that the receiver sent under this number.
    Object(u64),
    Pinned(Worker, Token),
    /// A guest, whose code the receiver asks for if it has not got it.
    Code {
        name: String,
        hash: [u8; 32],
    },
    /// A durable worker. With the hash of the caller's code, the receiver's guest must have that code.
    Durable(Arc<Name>, Option<[u8; 32]>),
}

/// A payload: its CBOR, and its attachments.
#[derive(Serialize, Deserialize)]
pub struct Values(pub Bytes, pub Vec<Attached>);

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Attached {
    Bytes(Bytes),
    /// An object of the sender's, under a number that it has not used before.
    Mine(u64),
    /// One that the receiver sent.
    Yours(u64),
    /// One of a third member's, which has been told to expect the receiver.
    Theirs {
        owner: u64,
        #[serde(rename = "gift")]
        transfer: u64,
    },
    Pinned(Worker, Token),
    Durable(Name),
}

impl Frame {
    pub fn encode(&self) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(256);
        ciborium::into_writer(self, &mut bytes).expect("every frame can be serialised");
        bytes
    }

    pub fn decode(bytes: &[u8]) -> Result<Self, String> {
        ciborium::from_reader(bytes).map_err(|why| why.to_string())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_frame_of_each_release_is_read_and_written_unchanged() {
        for (folder, count) in [("0.1/cluster", 15), ("0.2/cluster", 7), ("0.2/durable", 2)] {
            let fixtures = concat!(env!("CARGO_MANIFEST_DIR"), "/../tests/fixtures");
            let file = std::fs::File::open(format!("{fixtures}/{folder}/frames.cbor"));
            let frames: Vec<Bytes> = ciborium::from_reader(file.unwrap()).unwrap();
            assert_eq!(frames.len(), count);
            for frame in frames {
                assert_eq!(Frame::decode(&frame).unwrap().encode(), frame);
            }
        }
    }
}
