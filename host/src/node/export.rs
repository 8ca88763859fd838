//! Values with permanent handles, as bytes that can be saved.
//!
//! The format is the magic `ISLX`, a version byte, one CBOR map, and the first 16 bytes of the
//! BLAKE3 hash of all that. The hash only catches damage. What cannot be forged is each handle's
//! token: 128 random bits, which its owner alone can match to an object.

use std::sync::Arc;

use bytes::Bytes;
use isolatch_core::node::Origin;
use isolatch_core::unstable::{Attachment, Payload};
use isolatch_core::{Result, Worker, err};
use serde::{Deserialize, Serialize};

use super::NodeState;
use super::services::Permanent;

const MAGIC: &[u8] = b"ISLX";
const VERSION: u8 = 1;
const CHECKSUM: usize = 16;

#[derive(Serialize, Deserialize)]
struct Saved {
    origin: Origin,
    value: Bytes,
    attachments: Vec<Attached>,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
enum Attached {
    Bytes(Bytes),
    Handle { owner: Worker, token: Bytes },
}

pub fn export(value: Payload, origin: Origin) -> Result<Vec<u8>> {
    let attachments = value.attachments.into_iter().map(|attachment| match attachment {
        Attachment::Bytes(bytes) => Ok(Attached::Bytes(bytes.into())),
        Attachment::Handle(handle) => match Permanent::of(&handle) {
            Some(Permanent { owner, token, .. }) => {
                Ok(Attached::Handle { owner: *owner, token: token.to_vec().into() })
            }
            None => Err(err!(
                Mismatch,
                "only a permanent handle can be exported: get one from `permanent` or `dial`"
            )),
        },
    });
    let saved = Saved {
        origin,
        value: value.cbor.into(),
        attachments: attachments.collect::<Result<_>>()?,
    };
    let mut bytes = [MAGIC, &[VERSION], &Payload::of(saved)?.cbor].concat();
    bytes.extend(checksum(&bytes));
    Ok(bytes)
}

/// Gives the origin, and then the value.
pub fn import(bytes: &[u8], node: &Arc<NodeState>) -> Result<Payload> {
    let refuse = |why: &str| err!(Invalid, "cannot import these bytes: {why}");
    let body = match bytes.strip_prefix(MAGIC) {
        Some([VERSION, body @ ..]) => body,
        Some([version, ..]) => {
            return Err(refuse(&format!(
                "they are of format {version}, and this release reads format {VERSION}"
            )));
        }
        _ => return Err(refuse("they are not an exported value")),
    };
    let whole = body
        .split_last_chunk()
        .filter(|(_, stated)| **stated == checksum(&bytes[..bytes.len() - CHECKSUM]));
    let (cbor, _) = whole.ok_or_else(|| refuse("they are cut short or altered"))?;
    let saved = Payload { cbor: cbor.to_vec(), attachments: Vec::new() }.into_result::<Saved>();
    let Saved { origin, value, attachments } = saved.map_err(|why| refuse(why.message()))?;
    let attachments = attachments.into_iter().map(|attached| match attached {
        Attached::Bytes(bytes) => Ok(Attachment::Bytes(bytes.into())),
        Attached::Handle { owner, token } => {
            let token = token[..].try_into().map_err(|_| refuse("a handle is malformed"))?;
            Ok(Attachment::Handle(Permanent::handle(node, owner, token)))
        }
    });
    Payload { cbor: value.into(), attachments: attachments.collect::<Result<_>>()? }.after(origin)
}

fn checksum(bytes: &[u8]) -> [u8; CHECKSUM] {
    let mut checksum = [0; CHECKSUM];
    blake3::Hasher::new().update(bytes).finalize_xof().fill(&mut checksum);
    checksum
}
