//! Handles in a script, and a script's own objects.

use isolatch::node::Exit;
use isolatch::{DynamicArgs, ErrorKind, Guest, Handle};

use super::{JAVASCRIPT, PYTHON, script};
use crate::support::servant::door;
use crate::support::{SOON, fails, started};

const PY: &str = r"
import asyncio
import isolatch

async def both(door):
    await asyncio.gather(door.enter(1), door.enter(2))
    return 'in'

async def catch(door):
    try:
        await door.enter(1)
    except isolatch.CallError as error:
        return [error.kind, error.message, error.value]

async def add_to(counter): return await counter.add(10)
def echo(value): return value

class Counter:
    def __init__(self): self.total = 0
    def add(self, n: int):
        self.total += n
        return self.total
    async def wait(self, door): await door.enter(0)
    def spin(self):
        while True: pass
    def _hidden(self): pass

def counter(): return Counter()

async def ticker(door):
    async def tick():
        await door.enter(1)
    global task
    task = asyncio.create_task(tick())
";

const JS: &str = r"
import { CallError } from 'isolatch';

export async function both(door) {
  await Promise.all([door.enter(1), door.enter(2)]);
  return 'in';
}

async function attempt(door) {
  try {
    await door.enter(1);
  } catch (error) {
    return error instanceof CallError && [error.kind, error.message, error.value];
  }
}
export { attempt as catch };

export const add_to = (counter) => counter.add(10);
export const echo = (value) => value;

class Counter {
  total = 0;
  add(n) { return this.total += n; }
  async wait(door) { await door.enter(0); }
  spin() { for (;;); }
  _hidden() {}
}

export const counter = () => new Counter();
export const ticker = (door) => void setTimeout(() => door.enter(1));
";

async fn both() -> [Guest; 2] {
    [script(PYTHON, PY).await, script(JAVASCRIPT, JS).await]
}

#[tokio::test]
async fn several_calls_to_a_handle_are_in_flight_at_once() {
    for guest in both().await {
        let (door, mut knocks) = door();
        let call = tokio::spawn(guest.call::<String>("both", (door,)));
        let (first, second) = (knocks.next().await, knocks.next().await);
        assert_eq!((first.version, second.version), (1, 2));
        second.admit();
        first.admit();
        assert_eq!(call.await.unwrap().unwrap(), "in");
    }
}

#[tokio::test]
async fn a_handles_error_can_be_caught_and_otherwise_goes_on() {
    for guest in both().await {
        let (door, _) = door();
        let caught: Vec<String> = guest.call("catch", (&door,)).await.unwrap();
        assert_eq!(caught, ["app", "turned away", "turned away"]);
        let error =
            fails(guest.call::<()>("add_to", (&door,)).await, ErrorKind::NotFound, &["`add`"]);
        assert!(error.backtrace()[0].contains("add_to"), "{error:?}");
    }
}

#[tokio::test]
async fn an_object_that_is_handed_out_makes_a_worker() {
    let guests = both().await;
    for (guest, other) in guests.iter().zip(guests.iter().rev()) {
        let (worker, counter) = guest.spawn::<Handle>("counter", ()).await.unwrap();
        assert_eq!(counter.call::<u32>("add", (1,)).await.unwrap(), 1);
        assert_eq!(counter.call::<u32>("add", DynamicArgs::new().named("n", 2)).await.unwrap(), 3);
        let same: Handle = other.call("echo", (&counter,)).await.unwrap();
        assert_eq!(other.call::<u32>("add_to", (same,)).await.unwrap(), 13);
        fails(counter.call::<()>("_hidden", ()).await, ErrorKind::NotFound, &["`add`", "`wait`"]);
        fails(counter.call::<()>("spin", ()).timeout(SOON).await, ErrorKind::Timeout, &[]);

        let (door, mut knocks) = door();
        let waiting = started(counter.call::<()>("wait", (door,)));
        let knock = knocks.next().await;
        assert_eq!(counter.call::<u32>("add", (1,)).await.unwrap(), 14);
        knock.admit();
        waiting.await.unwrap();
        drop(counter);
        assert!(matches!(worker.wait().await.unwrap(), Exit::Finished));
    }
}

#[tokio::test]
async fn a_background_task_keeps_a_spawned_worker_alive() {
    for guest in both().await {
        let (door, mut knocks) = door();
        let (worker, ()) = guest.spawn("ticker", (door,)).await.unwrap();
        knocks.next().await.admit();
        assert!(matches!(worker.wait().await.unwrap(), Exit::Finished));
    }
}
