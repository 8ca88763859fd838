//! The benchmark's work, written with the SDK.

#[path = "../../growing/src/page.rs"]
mod page;

use isolatch_guest::{Handle, Result, export, function, interface};

#[function]
fn add(a: i64, b: i64) -> i64 {
    a + b
}

#[function]
fn echo(bytes: Vec<u8>) -> Vec<u8> {
    bytes
}

#[function]
fn grow(byte: u8) -> u32 {
    page::add_filled(byte)
}

/// Computes for a time that grows with `rounds`.
#[function]
fn burn(rounds: u64) -> u64 {
    (0..rounds).fold(1, |state: u64, round| {
        (state ^ state >> 29 ^ round).wrapping_mul(0x9e37_79b9_7f4a_7c15)
    })
}

#[interface]
trait Adder {
    async fn add(&self, a: i64, b: i64) -> Result<i64>;
}

impl Adder for () {
    async fn add(&self, a: i64, b: i64) -> Result<i64> {
        Ok(a + b)
    }
}

#[function]
fn adder() -> Handle<dyn Adder> {
    Handle::new(())
}

export!(add, echo, grow, burn, adder);
