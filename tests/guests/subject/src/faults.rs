//! Functions that fail, or use too much of something. Those that take a while say when they start.

use std::fs::File;
use std::hint::black_box;
use std::io::{self, Write};
use std::time::Duration;

use isolatch_guest::{function, sleep};
use serde::Serialize;

#[function]
pub fn crash() {
    explode();
}

#[inline(never)]
fn explode() {
    assert!(black_box(false), "the reactor melted");
}

#[derive(Debug, Serialize)]
pub enum Refusal {
    TooBig { by: u32 },
}

#[function]
pub async fn refuse(by: u32) -> Result<(), Refusal> {
    Err(Refusal::TooBig { by })
}

#[function]
pub fn parse(text: String) -> Result<u8, std::num::ParseIntError> {
    text.parse()
}

#[function]
pub fn exit() {
    std::process::exit(1);
}

#[function]
pub fn spin(label: &str) {
    println!("{label} started");
    loop {
        black_box(());
    }
}

#[function]
pub async fn spin_while_async(label: &str) {
    spin(label);
}

#[function]
pub fn block(milliseconds: u64) {
    std::thread::sleep(Duration::from_millis(milliseconds));
}

#[function]
pub async fn nap(label: &str, milliseconds: u64) -> String {
    println!("{label} started");
    sleep(Duration::from_millis(milliseconds)).await;
    label.to_owned()
}

/// Adds a number to a file, where it outlasts the node, and gives it back after a nap.
#[function]
pub async fn record_run(file: &str, number: u64, milliseconds: u64) -> io::Result<u64> {
    let mut runs = File::options().create(true).append(true).open(file)?;
    runs.write_all(format!("{number}\n").as_bytes())?;
    sleep(Duration::from_millis(milliseconds)).await;
    Ok(number)
}

#[function]
pub fn hoard() {
    loop {
        std::mem::forget(black_box(Vec::<u8>::with_capacity(1 << 20)));
    }
}

#[function]
pub fn allocate(bytes: usize) -> usize {
    black_box(Vec::<u8>::with_capacity(bytes)).capacity()
}

/// Uses only the stack that wasmtime keeps.
#[function]
pub fn recurse(depth: u64) -> u64 {
    #[inline(never)]
    fn down(depth: u64) -> u64 {
        if depth < 2 { depth } else { down(depth - 1).rotate_left(3) ^ depth }
    }
    down(depth)
}

/// Uses the stack in the guest's own memory.
#[function]
pub fn recurse_with_large_frames(depth: u64) -> u64 {
    let frame = black_box([depth; 512]);
    if depth == 0 { 0 } else { recurse_with_large_frames(depth - 1) ^ black_box(&frame)[1] }
}

#[function]
pub fn hold_handles(count: usize) -> usize {
    let timers = (0..count).map(|_| wasip2::clocks::monotonic_clock::subscribe_duration(1));
    timers.collect::<Vec<_>>().len()
}

#[function]
pub fn count_to(end: u64) {
    (0..end).for_each(|step| _ = black_box(step));
}
