//! The guest whose workers the tests play with.

#![allow(missing_docs)]

mod caller;
mod connection;
mod object;

use std::time::Duration;

use futures::future::join_all;
use isolatch_guest::{
    Error, Guest, Handle, Result, Worker, export, function, run_in_background, sleep,
};
use isolatch_scenarios::actors::{Actor, Counter, Witness};
use wstd::iter::AsyncIterator;
use wstd::net::TcpListener;

#[function]
fn double(n: u64) -> u64 {
    2 * n
}

#[function]
fn actor() -> Handle<dyn Actor> {
    Handle::new(object::State::default())
}

#[function]
fn start_counter() -> Handle<dyn Counter> {
    object::counter(None)
}

#[function]
fn counter(witness: Option<Handle<dyn Witness>>) -> Handle<dyn Counter> {
    object::counter(witness)
}

/// Fails after it has made every reason to stay alive.
#[function]
async fn give_up(witness: Handle<dyn Witness>) -> Result<()> {
    run_in_background(std::future::pending());
    let node = isolatch_guest::Node::current();
    node.listen("counter", object::counter(None)).await?;
    witness.note(node.address().await?.to_string()).await?;
    Err(Error::app("no"))
}

#[function]
async fn linger(witness: Handle<dyn Witness>) -> Result<()> {
    witness.note(isolatch_guest::Node::current().address().await?.to_string()).await?;
    std::future::pending().await
}

#[function]
fn in_background(witness: Handle<dyn Witness>, tasks: u32) {
    for task in 0..tasks {
        let pause = witness.pause(format!("task {task}"));
        run_in_background(async move { pause.await.unwrap() });
    }
}

/// Begins a call, and leaves it to the background.
#[function]
fn leave_open(witness: Handle<dyn Witness>) {
    let mut pause = witness.pause("open".to_owned());
    assert!(futures::FutureExt::now_or_never(&mut pause).is_none());
    run_in_background(async move { drop(pause.await) });
}

#[function]
async fn flood(counter: Handle<dyn Counter>, calls: u64) {
    join_all((0..calls).map(|n| counter.add(n))).await;
}

#[function]
async fn spawn_actors(count: u32) -> Result<Vec<(Worker, Handle<dyn Actor>)>> {
    let mut actors = Vec::new();
    for _ in 0..count {
        actors.push(Guest::current().spawn("actor", ()).await?);
    }
    Ok(actors)
}

/// Echoes over TCP for good.
#[function]
async fn serve() -> std::io::Result<(String, Handle<dyn Counter>)> {
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    let address = listener.local_addr()?.to_string();
    run_in_background(async move {
        while let Some(Ok(stream)) = listener.incoming().next().await {
            run_in_background(async move { drop(wstd::io::copy(&stream, &stream).await) });
        }
    });
    Ok((address, object::counter(None)))
}

#[function]
async fn sleep_many(count: u64) -> usize {
    join_all((0..count).map(|n| sleep(Duration::from_micros(10 * n)))).await.len()
}

#[function]
async fn sleep_in_a_task_of_wstd() -> bool {
    wstd::runtime::spawn(async {
        wstd::task::sleep(wstd::time::Duration::from_millis(1)).await;
        sleep(Duration::from_millis(1)).await;
        true
    })
    .await
}

/// Leaves a task of wstd's own, which waits on one of wstd's timers.
#[function]
async fn detach_a_task_of_wstd() {
    wstd::runtime::spawn(wstd::task::sleep(wstd::time::Duration::from_millis(20))).detach();
    sleep(Duration::from_millis(1)).await;
}

export!(
    detach_a_task_of_wstd,
    double,
    actor,
    start_counter,
    counter,
    caller::add,
    caller::add_nested,
    caller::add_through,
    caller::add_all,
    caller::add_impatiently,
    caller::add_and_spin,
    caller::double_within,
    connection::connect,
    give_up,
    linger,
    in_background,
    leave_open,
    flood,
    spawn_actors,
    serve,
    sleep_many,
    sleep_in_a_task_of_wstd
);
