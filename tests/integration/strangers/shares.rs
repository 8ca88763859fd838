//! One guest that would take all of the process's mappings, address space or descriptors.

use std::net::TcpListener;

use isolatch::config::Dir;
use isolatch::{Config, ErrorKind, Guest, Source};
use isolatch_guests::SUBJECT;

use super::{copies, host, identity};
use crate::support::{Log, component, fails, in_its_own_process, load, started};

/// Its `f` sleeps for good.
fn sleeper(memories: usize) -> Vec<u8> {
    component(&format!(
        r#"(component
          (import "wasi:io/poll@0.2.0" (instance $poll
            (export "pollable" (type $pollable (sub resource)))
            (export "[method]pollable.block" (func (param "self" (borrow $pollable))))))
          (alias export $poll "pollable" (type $pollable))
          (import "wasi:clocks/monotonic-clock@0.2.0" (instance $clock
            (export "pollable" (type $same (eq $pollable)))
            (export "subscribe-duration" (func (param "when" u64) (result (own $same))))))
          (core func $after (canon lower (func $clock "subscribe-duration")))
          (core func $block (canon lower (func $poll "[method]pollable.block")))
          (core module $main
            (import "" "after" (func $after (param i64) (result i32)))
            (import "" "block" (func $block (param i32)))
            {}
            (func (export "f") (call $block (call $after (i64.const 0xffffffffffff)))))
          (core instance $main (instantiate $main
            (with "" (instance (export "after" (func $after)) (export "block" (func $block))))))
          (func (export "f") (canon lift (core func $main "f"))))"#,
        "(memory 0 0)".repeat(memories)
    ))
}

/// Spawns workers until one is refused for the guest's share.
async fn fill(guest: &Guest) -> Vec<isolatch::Worker> {
    let mut workers = Vec::new();
    loop {
        match guest.spawn_worker().await {
            Ok(worker) => workers.push(worker),
            refused => {
                fails(refused, ErrorKind::Overloaded, &["`limits.share`"]);
                return workers;
            }
        }
    }
}
