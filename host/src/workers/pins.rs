//! Objects that are pinned for their owner's life, and the names that some of them go by.

use std::collections::BTreeMap;

use isolatch_core::{Error, ErrorKind, Handle, Result, Worker, err};
use parking_lot::Mutex;

use super::acid;
use crate::limits::MAX_NAME;

/// The secret by which a pinned object is found.
pub type Token = [u8; 16];

/// The table of one worker, or of the host.
#[derive(Default)]
pub struct Pins(Mutex<Table>);

#[derive(Default)]
struct Table {
    pins: BTreeMap<Token, Handle>,
    /// Each is permanent.
    names: BTreeMap<String, Handle>,
    closed: bool,
}

impl Pins {
    pub fn is_empty(&self) -> bool {
        let table = self.0.lock();
        table.pins.is_empty() && table.names.is_empty()
    }

    pub fn service(&self, name: &str) -> Result<Handle> {
        let table = self.0.lock();
        table
            .names
            .get(name)
            .cloned()
            .ok_or_else(|| err!(NotFound, "there is no service `{name:.80}` at that address"))
    }

    pub fn object(&self, token: &Token) -> Option<Handle> {
        self.0.lock().pins.get(token).cloned()
    }

    /// Adds a pin, a service, or both. `limit` is the owner's `limits.handles`.
    pub fn insert(
        &self,
        owner: Worker,
        limit: usize,
        pin: Option<(Token, Handle)>,
        service: Option<(String, Handle)>,
    ) -> Result<()> {
        let mut table = self.0.lock();
        if table.closed {
            return Err(Error::unreachable(format!("{owner} has ended"), false));
        }
        let (kind, message) = match service.as_ref().map(|(name, _)| name) {
            _ if table.pins.len().max(table.names.len()) >= limit => (
                ErrorKind::Limit,
                format!("one owner cannot pin more objects than `limits.handles` of {limit}"),
            ),
            Some(name) if name.is_empty() || name.len() > MAX_NAME => {
                (ErrorKind::Invalid, format!("a service's name has 1 to {MAX_NAME} bytes"))
            }
            Some(name) if name == acid::NAME || table.names.contains_key(name) => {
                (ErrorKind::Taken, format!("there is a service `{name}` here already"))
            }
            _ => {
                table.pins.extend(pin);
                table.names.extend(service);
                return Ok(());
            }
        };
        Err(Error::new(kind, message))
    }

    pub fn close(&self) {
        let _table =
            std::mem::replace(&mut *self.0.lock(), Table { closed: true, ..Table::default() });
    }
}
