//! Tasks that a guest starts with wstd's own `spawn`, and detaches.

use std::time::Duration;

use isolatch::node::{Acid, Exit};
use isolatch::{Config, Guest, Handle, Host, Worker};

use super::PATIENCE;
use super::witness::witness;
use crate::support::load;

const TICKING: [&str; 3] = ["wstd's timer", "the SDK's timer", "its turn"];
const ALL: [&str; 4] = ["wstd's timer", "the SDK's timer", "its turn", "nothing"];

async fn guest_with(change: impl FnOnce(&mut Config)) -> (Host, Guest) {
    load(isolatch_guests::LEFTOVERS, change).await
}

async fn spawner(guest: &Guest) -> (Worker, Handle) {
    guest.spawn("spawner", ()).await.unwrap()
}

async fn finishes(worker: Worker) {
    let exit = worker.wait().timeout(PATIENCE).await;
    assert!(matches!(exit, Ok(Exit::Finished)), "{exit:?}");
}

#[tokio::test]
async fn a_task_runs_between_calls_until_its_worker_has_no_other_reason_to_live() {
    let (_host, guest) = guest_with(|_| {}).await;
    for waits_on in TICKING {
        let ((worker, spawner), (witness, mut heard)) = (spawner(&guest).await, witness());
        spawner.call::<()>("detach", (waits_on, witness)).await.unwrap();
        for question in 1..=3 {
            for _ in 0..5 {
                assert_eq!(heard.next().await, "tick");
            }
            assert_eq!(spawner.call::<u32>("ask_lazy_task", ()).await.unwrap(), question);
        }
        drop(spawner);
        finishes(worker).await;
        heard.dropped().await;
    }
}

#[tokio::test]
async fn a_task_that_waits_on_no_pollable_is_there_for_the_next_call() {
    let (_host, guest) = guest_with(|_| {}).await;
    let (worker, spawner) = spawner(&guest).await;
    for question in 1..=300 {
        assert_eq!(spawner.call::<u32>("ask_lazy_task", ()).await.unwrap(), question);
    }
    drop(spawner);
    finishes(worker).await;
}

#[tokio::test]
async fn a_task_outlasts_the_timeout_and_the_fuel_of_a_call() {
    let (_host, guest) = guest_with(|config| {
        (config.limits.timeout, config.limits.fuel) = (Duration::from_secs(1), Some(2_000_000));
    })
    .await;
    let (worker, spawner) = spawner(&guest).await;
    spawner.call::<()>("count_quietly", (1200,)).await.unwrap();
    let printed = worker.acid().await.unwrap().output_after(0).await.unwrap();
    assert_eq!(printed.bytes, "counted\n");
}

#[tokio::test]
async fn a_task_keeps_no_worker_alive() {
    let (_host, guest) = guest_with(|_| {}).await;
    for waits_on in ALL {
        let (worker, ()) = guest.spawn("detach", (waits_on, witness().0)).await.unwrap();
        finishes(worker).await;
    }
}

#[tokio::test]
async fn a_task_runs_in_a_worker_that_lives_for_anothers_object() {
    let ((_host, guest), (witness, mut heard)) = (guest_with(|_| {}).await, witness());
    let _worker = guest.spawn::<()>("detach_and_offer", (TICKING[0], witness)).await.unwrap();
    for _ in 0..200 {
        assert_eq!(heard.next().await, "tick");
    }
}

#[tokio::test]
async fn what_a_task_runs_in_the_background_keeps_its_worker_alive() {
    let (_host, guest) = guest_with(|_| {}).await;
    let (worker, spawner) = spawner(&guest).await;
    let [(first, heard_first), (second, mut heard)] = [witness(), witness()];
    spawner.call::<()>("delegate", (first, second)).await.unwrap();
    heard_first.resume();
    assert_eq!(heard.next().await, "second");
    drop(spawner);
    let acid = worker.acid().await.unwrap();
    while acid.stats().await.unwrap().objects > 0 {}
    heard.resume();
    assert_eq!(heard.next().await, "done");
    finishes(worker).await;
}

#[tokio::test]
async fn workers_with_tasks_that_only_hold_one_another_are_collected() {
    let (_host, guest) = guest_with(|_| {}).await;
    let [(first, one), (second, other)] = [spawner(&guest).await, spawner(&guest).await];
    for (holder, held, waits_on) in [(&one, &other, TICKING[0]), (&other, &one, "nothing")] {
        holder.call::<()>("keep", (held,)).await.unwrap();
        holder.call::<()>("detach", (waits_on, witness().0)).await.unwrap();
    }
    drop((one, other));
    finishes(first).await;
    finishes(second).await;
}

#[tokio::test]
async fn a_plain_call_answers_and_loses_its_tasks() {
    let (_host, guest) = guest_with(|config| config.pool.reuse = 9).await;
    for waits_on in ALL {
        let (witness, heard) = witness();
        guest.call::<()>("detach", (waits_on, witness)).await.unwrap();
        heard.dropped().await;
    }
    for _ in 0..3 {
        assert_eq!(guest.call::<u32>("ask_lazy_task", ()).await.unwrap(), 1);
    }
}

#[tokio::test]
async fn an_instance_whose_tasks_have_ended_is_reused() {
    let (_host, guest) = guest_with(|config| config.pool.reuse = 9).await;
    // A guest that is interrupted too often on its way out is not.
    let reused = async { while guest.call::<u32>("await_a_task", ()).await.unwrap() < 3 {} };
    tokio::time::timeout(PATIENCE, reused).await.unwrap();
}

#[tokio::test]
async fn a_sync_function_can_have_a_reactor_of_its_own() {
    let (_host, guest) = guest_with(|_| {}).await;
    guest.call::<()>("block_on_a_timer", ()).await.unwrap();
}
