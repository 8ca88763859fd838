//! Durable workers, each of whose states is a note of 100 bytes.

use std::path::Path;
use std::time::Instant;

use async_nats::HeaderMap;
use async_nats::header::NATS_EXPECTED_LAST_SUBJECT_SEQUENCE;
use async_nats::jetstream::stream;
use futures::{StreamExt, TryStreamExt};
use isolatch::{Guest, Handle, Host, interface};
use isolatch_brokers::Broker;
use isolatch_cluster::{Cluster, Nats};
use isolatch_guests::SAVING;
use rusqlite::{Connection, OpenFlags};
use tempfile::TempDir;
use tokio::task::JoinSet;

use super::{Adder, calls, expect, guest, load};
use crate::Result;
use crate::measure::{Comparison, Figure, Work, compare};
use crate::process::{Helper, in_project, own_kib};

const BYTES: usize = 100;
const CALLERS: usize = 64;
/// Four times as many as stay awake.
const SLEEPING: usize = 4096;

#[interface]
trait Note {
    async fn length(&self) -> isolatch::Result<usize>;
    async fn write(&self, text: String) -> isolatch::Result<()>;
}

fn note(number: usize) -> String {
    format!("{number:0BYTES$}")
}

/// On the project's disk, since the system's temporary files may be in memory.
fn directory() -> Result<TempDir> {
    Ok(TempDir::new_in(in_project("target"))?)
}

async fn notes_in(directory: &Path) -> Result<Guest> {
    load(SAVING, |config| config.durable.directory = Some(directory.into())).await
}

fn worker(notes: &Guest, number: usize) -> Handle<dyn Note> {
    notes.durable(&format!("user-{number}"))
}

async fn write_each(notes: &Guest, keys: std::ops::Range<usize>) -> Result<()> {
    let writes =
        futures::stream::iter(keys).map(|number| worker(notes, number).write(note(number)));
    Ok(writes.buffer_unordered(256).try_collect().await?)
}

pub async fn read() -> Result<Comparison> {
    let directory = directory()?;
    let awake = worker(&notes_in(directory.path()).await?, 0);
    awake.write(note(0)).await?;
    let guest = guest(|_| {}).await?;
    let (_, adder) = guest.spawn::<Handle<dyn Adder>>("adder", ()).await?;
    compare(
        async || expect(awake.length().await?, BYTES),
        async || expect(adder.add(20, 22).await?, 42),
    )
    .await
}

/// One repeat is one write by each.
struct Callers(Vec<Handle<dyn Note>>, usize);

impl Work for Callers {
    async fn time(&mut self, repeats: u32) -> Result<f64> {
        let (start, notes) = (Instant::now(), self.1..self.1 + repeats as usize);
        let call = async |(worker, notes): (Handle<dyn Note>, std::ops::Range<usize>)| {
            for number in notes {
                worker.write(note(number)).await?;
            }
            isolatch::Result::<()>::Ok(())
        };
        let callers: JoinSet<_> =
            self.0.iter().map(|it| call((it.clone(), notes.clone()))).collect();
        self.1 = notes.end;
        callers.join_all().await.into_iter().try_for_each(|outcome| outcome)?;
        Ok(start.elapsed().as_secs_f64() * 1e9)
    }
}

pub async fn write() -> Result<Comparison> {
    let directory = directory()?;
    let notes = notes_in(directory.path()).await?;
    let ours = Callers((0..CALLERS).map(|number| worker(&notes, number)).collect(), 0);

    let file = directory.path().join("bare.sqlite");
    let mut bare = Connection::open_with_flags_and_vfs(file, OpenFlags::default(), "unix-excl")?;
    bare.execute_batch("PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; CREATE TABLE notes (key TEXT PRIMARY KEY, note TEXT)")?;
    let mut round = 0;
    let base = async move || {
        let batch = bare.transaction()?;
        round += 1;
        for number in 0..CALLERS {
            let sql = "INSERT INTO notes VALUES (?1, ?2) ON CONFLICT DO UPDATE SET note = ?2";
            batch.prepare_cached(sql)?.execute([format!("user-{number}"), note(round)])?;
        }
        Ok(batch.commit()?)
    };
    compare(ours, base).await
}

pub async fn wake() -> Result<Comparison> {
    let directory = directory()?;
    let notes = notes_in(directory.path()).await?;
    write_each(&notes, 0..SLEEPING).await?;
    let mut keys = (0..SLEEPING).cycle();
    let ours =
        async move || expect(worker(&notes, keys.next().unwrap_or(0)).length().await?, BYTES);
    compare(ours, calls::bare_fresh()?).await
}

pub async fn million() -> Result<Comparison> {
    let directory = directory()?;
    let notes = notes_in(directory.path()).await?;
    let resident_after = async |keys| {
        write_each(&notes, keys).await?;
        let mut figure = Figure::of(vec![(own_kib("status", "VmRSS:")? << 10) as f64]);
        figure.is_bytes = true;
        Result::<_>::Ok(figure)
    };
    let base = resident_after(0..100_000).await?;
    Ok(Comparison { ours: resident_after(100_000..1_000_000).await?, base })
}

/// The caller is a client, and the worker is on a node in another process.
pub async fn remote_write() -> Result<Comparison> {
    let broker = Broker::start();
    let url = broker.url();
    let mut far = Helper::playing(&["node", &url])?;
    far.line()?;
    let host = Host::new(Default::default())?;
    let _cluster = Cluster::connect(&host, Nats::new(&url).connect().await?).await?;
    let (remote, mut round) = (worker(&host.load(SAVING).await?, 0), 0);
    let ours = async move || {
        round += 1;
        Ok(remote.write(note(round)).await?)
    };

    let jetstream = async_nats::jetstream::new(async_nats::connect(&url).await?);
    let config =
        stream::Config { name: "bare".into(), max_messages_per_subject: 1, ..Default::default() };
    jetstream.create_stream(config).await?;
    let mut revision = 0;
    let base = async move || {
        let mut headers = HeaderMap::new();
        headers.insert(NATS_EXPECTED_LAST_SUBJECT_SEQUENCE, revision.to_string());
        let put = jetstream.publish_with_headers("bare", headers, note(revision).into());
        revision = put.await?.await?.sequence as usize;
        Ok(())
    };
    compare(ours, base).await
}

/// Writes so many keys, says so, and goes on writing until it is killed.
pub async fn fill(directory: &str, keys: usize) -> Result<()> {
    let notes = notes_in(directory.as_ref()).await?;
    write_each(&notes, 0..keys).await?;
    println!("filled");
    loop {
        write_each(&notes, 0..keys).await?;
    }
}

/// Prints the length of one key's note, and goes on writing until it is killed.
pub async fn first_answer(directory: &str, key: usize) -> Result<()> {
    let notes = notes_in(directory.as_ref()).await?;
    println!("{}", worker(&notes, key).length().await?);
    for round in 0.. {
        worker(&notes, key).write(note(round)).await?;
    }
    Ok(())
}

/// Each process but the first starts after the one before it has been killed while it wrote.
pub async fn report_restarts() -> Result<()> {
    println!("\n| Keys | Process start to first answer, after a kill |\n| --- | --- |");
    for keys in [1000, 1_000_000] {
        let directory = directory()?;
        let path = directory.path().to_str().ok_or("the project's path is not UTF-8")?;
        Helper::playing(&["fill", path, &keys.to_string()])?.line()?;
        let restart = |sample: usize| {
            let (start, key) = (Instant::now(), (sample * 7919 % keys).to_string());
            let mut process = Helper::playing(&["first-answer", path, &key])?;
            expect(process.line()?, BYTES.to_string()).map(|()| start.elapsed().as_secs_f64() * 1e9)
        };
        println!("| {keys} | {} |", Figure::of((0..21).map(restart).collect::<Result<_>>()?));
    }
    Ok(())
}
