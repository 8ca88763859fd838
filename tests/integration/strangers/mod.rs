//! Small components whose shape, rather than their values, would harm the host or other guests.

mod blocking;
mod compiling;
mod features;
mod memory;
mod shares;
mod time;

use isolatch::{Config, Guest, Host, Result};

use crate::support::{component, config};

/// Exports `f(n: u32) -> u32`, from a core module with these `fields`. `beside` is in the component.
fn lifting_f(fields: &str, beside: &str) -> Vec<u8> {
    component(&format!(
        r#"(component
          (core module $main {fields} (export "f" (func $f)))
          (core instance $main (instantiate $main))
          {beside}
          (func (export "f") (param "n" u32) (result u32) (canon lift (core func $main "f"))))"#
    ))
}

/// The same, where `f` gives its argument back.
fn identity(fields: &str, beside: &str) -> Vec<u8> {
    lifting_f(&format!("{fields} (func $f (param i32) (result i32) local.get 0)"), beside)
}

/// Instantiates a module with these `fields` so many times.
fn copies(fields: &str, count: usize) -> String {
    let instances = "(core instance (instantiate $copied))".repeat(count);
    format!("(core module $copied {fields}) {instances}")
}

fn numbered(count: usize, each: impl Fn(usize) -> String) -> String {
    (0..count).map(each).collect()
}

/// Compiles each time.
fn host(change: impl FnOnce(&mut Config)) -> Host {
    let mut config = config();
    config.cache.enabled = false;
    change(&mut config);
    Host::new(config).unwrap()
}

async fn try_load(wasm: &[u8], change: impl FnOnce(&mut Config)) -> Result<Guest> {
    host(change).load(wasm).await
}
