//! Changes its state and shows it, as an ordinary program would.

#![allow(missing_docs)]

use std::collections::HashSet;
use std::fs::{self, File};
use std::hint::black_box;
use std::io::{Read, Write};
use std::mem::forget;
use std::net::TcpListener;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Mutex, OnceLock};
use std::time::{Duration, Instant};

use isolatch_guest::node::Node;
use isolatch_guest::{
    Guest, Handle, Result, export, function, interface, run_in_background, sleep, wstd,
};
use wasip2::filesystem::types::{DescriptorFlags, OpenFlags, PathFlags};
use wasip2::random::random::get_random_u64;
use wasip2::sockets::instance_network::{Network, instance_network};

static COUNT: AtomicU64 = AtomicU64::new(0);
static TABLE: Mutex<Vec<u8>> = Mutex::new(Vec::new());
static SET_UP: OnceLock<(Instant, u64)> = OnceLock::new();
static NETWORKS: Mutex<Vec<Network>> = Mutex::new(Vec::new());
static SEED: AtomicU64 = AtomicU64::new(0);

/// Gives how often it has been called.
#[function]
fn count() -> u64 {
    COUNT.fetch_add(1, Relaxed) + 1
}

/// Fills so many more bytes. Gives the pages that its memory had before.
#[function]
fn fill(bytes: usize) -> usize {
    let pages = std::arch::wasm32::memory_size::<0>();
    forget(black_box(vec![0xa5_u8; bytes]));
    pages
}

/// Grows its memory by so many pages, and then gives a hash of all of it.
#[function]
#[allow(unsafe_code, reason = "it reads what no object holds")]
fn hash_memory(more: usize) -> u64 {
    let end = (std::arch::wasm32::memory_grow::<0>(more) + more) << 16;
    // SAFETY: all of a memory can be read.
    let words = (8..end).step_by(8).map(|at| unsafe { (at as *const u64).read_volatile() });
    words.fold(0, |hash, word| (hash ^ word).wrapping_mul(0x0100_0000_01b3))
}

#[interface]
trait Hook {
    async fn run(&self) -> Result<()>;
}

#[function]
async fn fill_and_run(bytes: usize, hook: Handle<dyn Hook>) -> Result<()> {
    COUNT.fetch_add(1, Relaxed);
    forget(black_box(vec![0xa5_u8; bytes]));
    hook.run().await
}

/// Uses all that makes its libraries keep something for good.
async fn use_the_system() {
    println!("out");
    eprintln!("err");
    let _ = std::io::stdin().read(&mut [0]);
    let _ = fs::read_dir("/data").map(Iterator::count);
    std::thread::sleep(Duration::from_micros(10));
    sleep(Duration::from_micros(10)).await;
    // A task that yields beside a timer makes wstd keep a pollable that is always ready.
    let timer = wstd::runtime::spawn(wstd::task::sleep(Duration::from_millis(2).into()));
    wstd::runtime::spawn(async {}).await;
    timer.await;
}

/// Gives a random number, and the order of a `HashSet`.
#[function]
async fn chatter() -> (u64, Vec<u8>) {
    use_the_system().await;
    (get_random_u64(), (0..32).collect::<HashSet<_>>().into_iter().collect())
}

#[function]
fn read(path: &str) -> std::io::Result<String> {
    fs::read_to_string(path)
}

impl Hook for () {
    async fn run(&self) -> Result<()> {
        Ok(())
    }
}

async fn leave_behind(what: &str) -> Result<(), String> {
    match what {
        "file" => forget(File::open("/data/secret").unwrap()),
        "stream" => {
            let (directory, _) = wasip2::filesystem::preopens::get_directories().remove(0);
            let file = directory.open_at(
                PathFlags::empty(),
                "secret",
                OpenFlags::empty(),
                DescriptorFlags::READ,
            );
            forget(file.unwrap().read_via_stream(0));
        }
        "socket" => forget(TcpListener::bind("127.0.0.1:0").unwrap()),
        "handle" => forget(Node::current()),
        "timer" => forget(wasip2::clocks::monotonic_clock::subscribe_duration(u64::MAX / 4)),
        "task" => run_in_background(sleep(Duration::from_secs(3600))),
        "call" => Guest::current()
            .call::<u64>("count", ())
            .await
            .map(drop)
            .map_err(|it| it.to_string())?,
        "error" => return Err("it went wrong".to_owned()),
        "panic" => panic!("it gave up"),
        "hang" => std::future::pending().await,
        _ => {}
    }
    Ok(())
}

#[function]
async fn leave(what: String) -> Result<(), String> {
    COUNT.fetch_add(1, Relaxed);
    leave_behind(&what).await
}

#[function]
fn object() -> Handle<dyn Hook> {
    Handle::new(())
}

/// For `pool.init`. It notes each run in a file, and leaves behind what `LEAVE` names.
#[function]
async fn set_up() -> Result<(), String> {
    use_the_system().await;
    if let Ok(mut runs) = File::options().append(true).create(true).open("/data/runs") {
        runs.write_all(b".").unwrap();
    }
    *TABLE.lock().unwrap() = vec![7; 20 << 20];
    COUNT.store(100, Relaxed);
    NETWORKS.lock().unwrap().extend([(); 2].map(|()| instance_network()));
    SET_UP.get_or_init(|| (Instant::now(), get_random_u64()));
    leave_behind(&std::env::var("LEAVE").unwrap_or_default()).await
}

#[function]
fn reseed() {
    SEED.store(get_random_u64(), Relaxed);
}

/// Gives the random numbers of `set_up` and of `reseed`, and whether the clock has gone on since.
#[function]
fn seeds() -> (u64, u64, bool) {
    // Dropping a resource that is not there would trap.
    NETWORKS.lock().unwrap().clear();
    let (then, first) = SET_UP.get().unwrap();
    (*first, SEED.load(Relaxed), Instant::now() > *then)
}

/// Adds one to a byte of the table, and gives that.
#[function]
fn bump(index: usize) -> u8 {
    let byte = &mut TABLE.lock().unwrap()[index];
    *byte += 1;
    *byte
}

export!(
    restored = reseed,
    count,
    fill,
    hash_memory,
    fill_and_run,
    chatter,
    read,
    leave,
    object,
    set_up,
    seeds,
    bump
);
