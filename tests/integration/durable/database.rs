//! The database of one machine: its lock, its format, a full disk, and a process that is killed.

use std::collections::BTreeSet;
use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::path::Path;
use std::time::{Duration, Instant};

use futures::future::try_join_all;
use isolatch::{ErrorKind, Host, Result};
use isolatch_guests::BANK;
use rusqlite::Connection;
use tempfile::TempDir;

use super::{Account, Place, Site, door, text};
use crate::support::command::{run, start, with};
use crate::support::{config, fails, in_its_own_process, load, started};

fn open(directory: &Path) -> Result<Host> {
    let mut config = config();
    config.durable.directory = Some(directory.into());
    Host::new(config)
}

fn sql(directory: &Path, sql: &str) {
    Connection::open(directory.join("workers.sqlite")).unwrap().execute_batch(sql).unwrap();
}

#[tokio::test]
async fn a_directory_is_open_in_one_place_at_a_time() {
    let Site { guest, host, directory, .. } = Site::start(Place::Directory).await;
    guest.durable::<dyn Account>("ada").add(1).await.unwrap();
    fails(open(directory.path()), ErrorKind::Config, &["has it open", text(directory.path())]);
    let list = ["durable", "list", "bank", "Account", "--state", text(directory.path())];
    run(&list).fails(2, "another process or host has it open");
    drop((guest, host));
    run(&list).prints("ada\n");
}

#[tokio::test]
async fn without_a_directory_a_call_says_what_to_set() {
    let (_, bank) = load(BANK, |_| {}).await;
    fails(
        bank.durable::<dyn Account>("ada").add(1).await,
        ErrorKind::Config,
        &["durable.directory"],
    );
}

#[test]
fn a_file_that_this_release_cannot_read_is_refused_and_left_alone() {
    let directory = TempDir::new().unwrap();
    let (path, file) = (directory.path(), directory.path().join("workers.sqlite"));
    let refuses = |words| {
        let before = fs::read(&file).unwrap();
        fails(open(path), ErrorKind::Config, &[words]);
        assert_eq!(fs::read(&file).unwrap(), before);
        fs::remove_file(&file).unwrap();
    };
    drop(open(path).unwrap());
    sql(path, "PRAGMA user_version = 2");
    refuses("of format 2, and this release reads format 1");
    sql(path, "CREATE TABLE invoices (total)");
    refuses("another program's");
    fs::write(&file, "no database".repeat(100)).unwrap();
    refuses("not a database");
}

#[tokio::test]
async fn a_damaged_record_fails_its_calls_until_it_is_deleted() {
    let mut site = Site::start(Place::Directory).await;
    tokio::try_join!(site.account("ada").add(1), site.account("bob").add(1)).unwrap();
    site.host.shutdown(Duration::ZERO).await;
    sql(
        site.directory.path(),
        "UPDATE workers SET record = x'a1ff' WHERE key = CAST('ada' AS BLOB)",
    );
    site.restart(BANK).await;
    for _ in 0..2 {
        fails(site.account("ada").add(1).await, ErrorKind::Invalid, &["damaged"]);
    }
    assert_eq!(site.account("bob").add(1).await.unwrap(), (2, 2));
    assert!(site.accounts().delete("ada").await.unwrap());
    assert_eq!(site.account("ada").add(1).await.unwrap(), (1, 1));
}

/// A limit on the size of files stands in for the disk's.
#[test]
fn a_full_disk_fails_the_call_and_loses_nothing() {
    use rustix::process::{Resource, Rlimit, setrlimit};

    if !in_its_own_process("trap '' XFSZ") {
        return;
    }
    super::run(async {
        let mut site = Site::start(Place::Directory).await;
        site.account("0").balance().await.unwrap();
        let limit =
            |current| setrlimit(Resource::Fsize, Rlimit { current, maximum: None }).unwrap();
        limit(Some(1 << 20));
        let mut saved = 0;
        let error = loop {
            match site.account(&saved.to_string()).note(100_000).await {
                Ok(_) => saved += 1,
                Err(error) => break error,
            }
        };
        assert!(
            saved > 0 && error.may_have_run() && error.message().contains("cannot commit"),
            "{error}"
        );
        assert_eq!(site.account("0").balance().await.unwrap(), (0, 0));
        limit(None);
        assert_eq!(site.account(&saved.to_string()).note(100_000).await.unwrap(), 0);
        site.restart(BANK).await;
        let notes = try_join_all((0..=saved).map(|key| site.account(&key.to_string()).note(0)));
        assert_eq!(notes.await.unwrap(), vec![100_000; saved + 1]);
    });
}

#[tokio::test]
async fn commits_of_many_workers_share_their_syncs() {
    let site = Site::start(Place::Directory).await;
    try_join_all((0..200).map(|key| site.account(&key.to_string()).add(1))).await.unwrap();
    // Each frame of SQLite's log is a header and a page. The one that ends a commit gives a size.
    let log = fs::read(site.directory.path().join("workers.sqlite-wal")).unwrap();
    let commits = log[32..].chunks(24 + 4096).filter(|frame| frame[4..8] != [0; 4]).count();
    assert!((2..200).contains(&commits), "{commits}");
}

/// Each round's process takes calls to 16 keys, and is killed a seeded time after a seeded answer.
#[tokio::test]
async fn every_acknowledged_call_is_there_once_after_200_kills() {
    const CALLS: i64 = 400;
    let (directory, mut rng) = (TempDir::new().unwrap(), fastrand::Rng::with_seed(1));
    let mut acknowledged = BTreeSet::new();
    for round in 0..200 {
        let entries = round * CALLS..(round + 1) * CALLS;
        let input: String =
            entries.clone().map(|it| format!("[\"{}\", [{it}]]\n", it % 16)).collect();
        let mut process = start(with(&[
            "map",
            BANK,
            "add_all",
            "--jobs",
            "8",
            "--state",
            text(directory.path()),
        ]));
        process.stdin.as_mut().unwrap().write_all(input.as_bytes()).unwrap();
        let mut rows = BufReader::new(process.stdout.take().unwrap())
            .lines()
            .map_while(|row| row.ok())
            .zip(entries);
        let mut answers: Vec<_> = rows.by_ref().take(rng.usize(1..30)).collect();
        let until = Instant::now() + Duration::from_micros(rng.u64(..3000));
        while Instant::now() < until {}
        process.kill().unwrap();
        answers.extend(rows);
        let output = process.wait_with_output().unwrap();
        assert!(!answers.is_empty() && output.status.code().is_none(), "{output:?}");
        acknowledged.extend(
            answers
                .iter()
                .inspect(|(row, _)| assert_eq!(row, r#"{"ok":null}"#))
                .map(|(_, entry)| *entry),
        );
    }

    let (_, bank) =
        load(BANK, |config| config.durable.directory = Some(directory.path().into())).await;
    let saved = (0..16).map(|key| bank.durable::<dyn Account>(&key.to_string()).entries());
    let saved = try_join_all(saved).await.unwrap().concat();
    let distinct = BTreeSet::from_iter(saved.iter().copied());
    assert!(distinct.len() == saved.len() && acknowledged.is_subset(&distinct));
}

#[tokio::test]
async fn a_call_that_is_within_its_grace_still_reaches_durable_workers() {
    let (site, (door, mut knocks)) = (Site::start(Place::Directory).await, door());
    let call = started(site.guest.call::<(usize, i64)>("knock_and_add", (door, "ada", 5)));
    let open = knocks.recv().await;
    let shutdown = site.host.shutdown(Duration::from_secs(60));
    let (_, added) = tokio::join!(biased; shutdown, async { (drop(open), call.await).1 });
    assert_eq!(added.unwrap(), (1, 5));
}
