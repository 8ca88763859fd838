//! Values with permanent handles and durable workers' handles, as bytes that can be saved.
//!
//! The format is the magic `ISLX`, a version byte, one CBOR map, and the first 16 bytes of the
//! BLAKE3 hash of all that. The hash only catches damage. What cannot be forged is each handle's
//! token. That of a permanent handle is 128 random bits, which its owner alone can match to an object.
//! That of a durable worker is a hash of its name, keyed with its storage's secret.

use std::sync::Arc;

use bytes::Bytes;
use isolatch_core::node::Origin;
use isolatch_core::unstable::durable::Name;
use isolatch_core::unstable::{Attachment, Payload, Reply};
use isolatch_core::{Error, Result, Worker, bail, err};
use serde::{Deserialize, Serialize};

use super::NodeState;
use super::services::Permanent;
use crate::durable::DurableHandle;

const MAGIC: &[u8] = b"ISLX";
/// Version 2 adds durable workers. A value that has none is written as version 1.
const VERSION: u8 = 2;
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
    Durable { name: Name, token: Bytes },
}

pub fn export(value: Payload, origin: Origin) -> Reply {
    Reply::later(async move {
        let mut attachments = Vec::new();
        for attachment in value.attachments {
            attachments.push(match attachment {
                Attachment::Bytes(bytes) => Attached::Bytes(bytes.into()),
                Attachment::Handle(ref handle) if let Some(it) = Permanent::of(handle) => {
                    Attached::Handle { owner: it.owner, token: it.token.to_vec().into() }
                }
                Attachment::Handle(ref handle) if let Some(name) = DurableHandle::name_of(handle) => {
                    Attached::Durable { token: DurableHandle::token_of(handle).await?.to_vec().into(), name: name.clone() }
                }
                Attachment::Handle(_) => bail!(
                    Mismatch,
                    "only a permanent handle can be exported: get one from `permanent`, `dial` or `durable`"
                ),
            });
        }
        let has_durable = attachments.iter().any(|it| matches!(it, Attached::Durable { .. }));
        let saved = Payload::of(Saved { origin, value: value.cbor.into(), attachments })?;
        let mut bytes = [MAGIC, &[if has_durable { VERSION } else { 1 }], &saved.cbor].concat();
        bytes.extend(checksum(&bytes));
        Payload::of(bytes)
    })
}

/// Gives the origin, and then the value. The embedder can reach any durable worker anyway, so only a
/// guest has to show that it has not made one up.
pub fn import(bytes: &[u8], node: &Arc<NodeState>, is_for_guest: bool) -> Result<Reply> {
    let (Saved { origin, value, attachments: saved }, node) = (read(bytes)?, node.clone());
    Ok(Reply::later(async move {
        let mut attachments = Vec::new();
        for attached in saved {
            attachments.push(match attached {
                Attached::Bytes(bytes) => Attachment::Bytes(bytes.into()),
                Attached::Handle { owner, token } => {
                    let token =
                        token[..].try_into().map_err(|_| refuse("a handle is malformed"))?;
                    Attachment::Handle(Permanent::handle(&node, owner, token))
                }
                Attached::Durable { name: Name { guest, class, key }, token } => {
                    let handle =
                        DurableHandle::to(&node.durables, Name::new(&guest, &class, &key)?);
                    // Comparing hashes takes the same time, however much of a guess is right.
                    if is_for_guest
                        && blake3::hash(&DurableHandle::token_of(&handle).await?)
                            != blake3::hash(&token)
                    {
                        return Err(refuse(
                            "a durable worker in them is of another directory or cluster",
                        ));
                    }
                    Attachment::Handle(handle)
                }
            });
        }
        Payload { cbor: value.into(), attachments }.after(origin)
    }))
}

fn read(bytes: &[u8]) -> Result<Saved> {
    let body = match bytes.strip_prefix(MAGIC) {
        Some([1..=VERSION, body @ ..]) => body,
        Some([version, ..]) => {
            return Err(refuse(&format!(
                "they are of format {version}, and this release reads up to format {VERSION}"
            )));
        }
        _ => return Err(refuse("they are not an exported value")),
    };
    let whole = body
        .split_last_chunk()
        .filter(|(_, stated)| **stated == checksum(&bytes[..bytes.len() - CHECKSUM]));
    let (cbor, _) = whole.ok_or_else(|| refuse("they are cut short or altered"))?;
    let saved = Payload { cbor: cbor.to_vec(), attachments: Vec::new() }.into_result();
    saved.map_err(|why| refuse(why.message()))
}

fn refuse(why: &str) -> Error {
    err!(Invalid, "cannot import these bytes: {why}")
}

fn checksum(bytes: &[u8]) -> [u8; CHECKSUM] {
    let mut checksum = [0; CHECKSUM];
    blake3::Hasher::new().update(bytes).finalize_xof().fill(&mut checksum);
    checksum
}
