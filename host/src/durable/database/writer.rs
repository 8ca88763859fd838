//! The thread that commits, with all that have arrived meanwhile in one sync.

use std::collections::hash_map::{Entry, HashMap};
use std::io;
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use isolatch_core::unstable::durable::Name;
use isolatch_core::{Error, Result, err};
use parking_lot::{Condvar, Mutex};
use rusqlite::{Connection, ErrorCode, OptionalExtension, Transaction, params};
use tokio::sync::oneshot;

use crate::durable::storage::{Commit, Usage};

/// The longest wait for callers who are likely to commit again at once.
const LONGEST_WAIT: Duration = Duration::from_millis(2);

pub struct Write {
    pub name: Arc<Name>,
    pub change: Commit,
    /// What it adds to its guest's usage.
    pub growth: Usage,
}

type Job = (Write, oneshot::Sender<Result<()>>);

pub struct Writer {
    queue: Arc<Queue>,
    thread: Option<JoinHandle<()>>,
}

/// Unlike a channel, it wakes the thread once for a whole batch.
#[derive(Default)]
struct Queue {
    waiting: Mutex<Waiting>,
    is_enough: Condvar,
}

#[derive(Default)]
struct Waiting {
    /// Each running call has at most one.
    jobs: Vec<Job>,
    /// How many the thread waits for.
    wanted: usize,
    is_closed: bool,
}

impl Writer {
    pub fn start(connection: Connection) -> io::Result<Self> {
        let queue = Arc::<Queue>::default();
        let (builder, own) =
            (thread::Builder::new().name("isolatch-durable".into()), queue.clone());
        Ok(Self { queue, thread: Some(builder.spawn(move || run(connection, &own))?) })
    }

    pub fn commit(&self, commit: Write) -> impl Future<Output = Result<()>> + use<> {
        let (done, outcome) = oneshot::channel();
        let mut waiting = self.queue.waiting.lock();
        waiting.jobs.push((commit, done));
        if waiting.jobs.len() == waiting.wanted {
            self.queue.is_enough.notify_one();
        }
        async {
            outcome
                .await
                .unwrap_or_else(|_| Err(Error::unreachable("the database has closed", true)))
        }
    }
}

/// Whoever opens the directory next must find the database closed.
impl Drop for Writer {
    fn drop(&mut self) {
        self.queue.waiting.lock().is_closed = true;
        self.queue.is_enough.notify_one();
        let _ = self.thread.take().map(JoinHandle::join);
    }
}

impl Queue {
    /// Waits up to `patience` for the `expected` number of jobs, and then for any.
    /// Callers in a loop come back within moments of their answers. A sync that began without them
    /// would split them into two groups for good, which would take turns.
    fn next_batch(&self, expected: usize, patience: Duration) -> Option<Vec<Job>> {
        let is_too_few = |it: &mut Waiting| it.jobs.len() < it.wanted && !it.is_closed;
        let mut waiting = self.waiting.lock();
        waiting.wanted = expected;
        self.is_enough.wait_while_for(&mut waiting, is_too_few, patience);
        waiting.wanted = 1;
        self.is_enough.wait_while(&mut waiting, is_too_few);
        Some(std::mem::take(&mut waiting.jobs)).filter(|jobs| !jobs.is_empty())
    }
}

fn run(mut connection: Connection, queue: &Queue) {
    let (mut expected, mut took) = (0, Duration::ZERO);
    while let Some(batch) = queue.next_batch(expected, took.min(LONGEST_WAIT)) {
        let start = Instant::now();
        let outcomes = write(&mut connection, &batch)
            .unwrap_or_else(|why| vec![Err(failure(&why)); batch.len()]);
        (expected, took) = (batch.len() + queue.waiting.lock().jobs.len(), start.elapsed());
        for ((_, done), outcome) in batch.into_iter().zip(outcomes) {
            let _ = done.send(outcome);
        }
    }
}

/// Gives each commit's outcome. One that its guest has no room for is left out.
fn write(connection: &mut Connection, batch: &[Job]) -> rusqlite::Result<Vec<Result<()>>> {
    let transaction = connection.transaction()?;
    let (mut usages, mut outcomes) = (HashMap::new(), Vec::new());
    for (Write { name, change, growth }, _) in batch {
        let usage = match usages.entry(&name.guest) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(unknown) => unknown.insert(read_usage(&transaction, &name.guest)?),
        };
        if outcomes.push_mut(usage.check_growth(*growth, change.most, &name.guest)).is_ok() {
            *usage = *usage + *growth;
            write_record(&transaction, name, change)?;
        }
    }
    for (guest, Usage { keys, bytes, alarms }) in usages {
        let sql = "INSERT INTO usage VALUES (?1, ?2, ?3, ?4) ON CONFLICT DO UPDATE SET keys = ?2, bytes = ?3, alarms = ?4";
        transaction.prepare_cached(sql)?.execute(params![guest, keys, bytes, alarms])?;
    }
    transaction.commit().map(|()| outcomes)
}

fn read_usage(transaction: &Transaction<'_>, guest: &str) -> rusqlite::Result<Usage> {
    let mut query =
        transaction.prepare_cached("SELECT keys, bytes, alarms FROM usage WHERE guest = ?")?;
    let usage = query.query_row([guest], |row| {
        Ok(Usage { keys: row.get(0)?, bytes: row.get(1)?, alarms: row.get(2)? })
    });
    Ok(usage.optional()?.unwrap_or_default())
}

fn write_record(
    transaction: &Transaction<'_>,
    name: &Name,
    change: &Commit,
) -> rusqlite::Result<usize> {
    let (Name { guest, class, key }, alarm) = (name, change.alarm.map(u64::cast_signed));
    let Some(record) = &change.record else {
        let sql = "DELETE FROM workers WHERE guest = ? AND class = ? AND key = ?";
        return transaction.prepare_cached(sql)?.execute(params![guest, class, key.as_bytes()]);
    };
    let sql = "INSERT INTO workers VALUES (?1, ?2, ?3, ?4, ?5) ON CONFLICT DO UPDATE SET alarm = ?4, record = ?5";
    transaction.prepare_cached(sql)?.execute(params![
        guest,
        class,
        key.as_bytes(),
        alarm,
        &record[..]
    ])
}

fn failure(why: &rusqlite::Error) -> Error {
    match why.sqlite_error_code() {
        Some(ErrorCode::DiskFull) => {
            err!(Limit, "cannot commit: the disk of `durable.directory` is full")
        }
        _ => Error::unreachable(format!("cannot commit to `durable.directory`: {why}"), true),
    }
}
