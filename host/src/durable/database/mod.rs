//! The storage of one machine: an SQLite database in `durable.directory`.
//!
//! A read takes microseconds, and so runs where it is asked for. Commits go to the `writer`.

mod schema;
mod writer;

use std::fs::{DirBuilder, File, TryLockError};
use std::os::unix::fs::DirBuilderExt;
use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;
use futures::future::{BoxFuture, FutureExt, ready};
use isolatch_core::unstable::durable::Name;
use isolatch_core::{Error, Result, err};
use parking_lot::Mutex;
use rusqlite::{Connection, OptionalExtension, params};

use self::writer::{Write, Writer};
use super::storage::{ALARMS_AT_ONCE, Claim, Claimed, Commit, Storage, Usage};

const FILE: &str = "workers.sqlite";
/// Whoever has the lock on this file may open the database.
const LOCK: &str = "lock";

pub struct Database {
    reader: Mutex<Connection>,
    writer: Writer,
    secret: [u8; 32],
    /// Dropped last.
    _lock: File,
}

impl Database {
    pub fn open(directory: &Path) -> Result<Arc<Self>> {
        let open = || -> Result<_, Box<dyn std::error::Error>> {
            DirBuilder::new().recursive(true).mode(0o700).create(directory)?;
            let _lock = File::options().create(true).append(true).open(directory.join(LOCK))?;
            match _lock.try_lock() {
                Err(TryLockError::WouldBlock) => Err("another process or host has it open")?,
                locked => locked?,
            }
            let file = std::path::absolute(directory.join(FILE))?;
            let mut connection = schema::connect(&file)?;
            let secret = schema::prepare(&mut connection)?;
            // The directory's own entry must be as durable as what is committed in it.
            file.ancestors()
                .skip(1)
                .take(2)
                .filter_map(|it| File::open(it).ok())
                .try_for_each(|it| it.sync_all())?;
            let (reader, writer) = (schema::connect(&file)?.into(), Writer::start(connection)?);
            Ok(Arc::new(Self { reader, writer, secret, _lock }))
        };
        open().map_err(|why| {
            err!(Config, "cannot keep durable workers in {}: {why}", directory.display())
        })
    }

    fn read<T>(&self, read: impl FnOnce(&Connection) -> rusqlite::Result<T>) -> Result<T> {
        read(&self.reader.lock())
            .map_err(|why| Error::unreachable(format!("cannot read the database: {why}"), false))
    }
}

impl Storage for Database {
    fn claim(self: Arc<Self>, name: Arc<Name>) -> BoxFuture<'static, Result<Claimed>> {
        let row = self.read(|connection| {
            let sql = "SELECT record, alarm FROM workers WHERE guest = ? AND class = ? AND key = ?";
            let mut query = connection.prepare_cached(sql)?;
            let worker = params![name.guest, name.class, name.key.as_bytes()];
            query
                .query_row(worker, |row| {
                    Ok((row.get::<_, Vec<u8>>(0)?, row.get::<_, Option<i64>>(1)?))
                })
                .optional()
        });
        let claimed = row.map(|row| {
            let (record, alarm) = row.unzip();
            let usage = Usage::of(
                &name,
                record.as_ref().map(Vec::len),
                alarm.flatten().map(i64::cast_unsigned),
            );
            (
                Box::new(Row { database: self, name, usage }) as Box<dyn Claim>,
                record.map(Bytes::from),
            )
        });
        ready(claimed).boxed()
    }

    fn keys<'a>(
        &'a self,
        prefix: &'a Name,
        after: Option<&'a str>,
        limit: usize,
    ) -> BoxFuture<'a, Result<Vec<String>>> {
        // No key comes between one and itself with a zero added, and no text has the byte 0xff.
        let next = after.map(|after| [after.as_bytes(), &[0]].concat());
        let first = next.unwrap_or_default().max(prefix.key.clone().into_bytes());
        let end = [prefix.key.as_bytes(), &[0xff]].concat();
        let keys = self.read(|connection| {
            let sql = "SELECT key FROM workers WHERE guest = ? AND class = ? AND key >= ? AND key < ? ORDER BY key LIMIT ?";
            let mut query = connection.prepare_cached(sql)?;
            let range = params![prefix.guest, prefix.class, first, end, limit as i64];
            query.query_map(range, |row| row.get(0).map(key_from))?.collect()
        });
        ready(keys).boxed()
    }

    fn alarms(&self, until: u64) -> BoxFuture<'_, Result<Vec<(u64, Name)>>> {
        // Each guest gets its own share, so that one which is not loaded holds up no other.
        let alarms = self.read(|connection| {
            let mut guests = connection.prepare_cached("SELECT guest FROM usage WHERE alarms > 0")?;
            let sql = "SELECT alarm, class, key FROM workers WHERE guest = ? AND alarm <= ? ORDER BY alarm LIMIT ?";
            let (mut query, mut alarms) = (connection.prepare_cached(sql)?, Vec::new());
            for guest in guests.query_map([], |row| row.get::<_, String>(0))? {
                let guest = guest?;
                let mut rows = query.query(params![guest, until as i64, ALARMS_AT_ONCE as i64])?;
                while let Some(row) = rows.next()? {
                    let name = Name { guest: guest.clone(), class: row.get(1)?, key: key_from(row.get(2)?) };
                    alarms.push((row.get::<_, i64>(0)?.cast_unsigned(), name));
                }
            }
            Ok(alarms)
        });
        ready(alarms).boxed()
    }

    fn secret(&self) -> BoxFuture<'_, Result<[u8; 32]>> {
        ready(Ok(self.secret)).boxed()
    }
}

fn key_from(bytes: Vec<u8>) -> String {
    String::from_utf8_lossy(&bytes).into_owned()
}

/// No other process has the database, so this claim cannot be lost.
struct Row {
    database: Arc<Database>,
    name: Arc<Name>,
    usage: Usage,
}

impl Claim for Row {
    fn commit(&mut self, change: Commit) -> BoxFuture<'_, Result<()>> {
        let usage = Usage::of(&self.name, change.record.as_ref().map(Bytes::len), change.alarm);
        let growth = usage + -std::mem::replace(&mut self.usage, usage);
        self.database.writer.commit(Write { name: self.name.clone(), change, growth }).boxed()
    }
}
