//! Tasks that are started as a library would start them, with wstd's own `spawn`.

use std::cell::{OnceCell, RefCell};
use std::future::poll_fn;
use std::task::Poll;
use std::time::Duration;

use futures::StreamExt;
use futures::channel::{mpsc, oneshot};
use isolatch_guest::wstd::runtime::{block_on, spawn};
use isolatch_guest::{Handle, Node, Result, function, interface, run_in_background, sleep, wstd};
use isolatch_scenarios::actors::Witness;

const MOMENT: Duration = Duration::from_millis(1);

#[interface]
pub trait Spawner {
    async fn detach(&self, waits_on: String, witness: Handle<dyn Witness>) -> Result<()>;
    async fn ask_lazy_task(&self) -> Result<u32>;
    /// The task prints after this many turns, in which it neither makes a call nor gets one.
    async fn count_quietly(&self, turns: u32) -> Result<()>;
    /// The task hands a pause to `run_in_background`, once its own pause is over.
    async fn delegate(&self, first: Handle<dyn Witness>, second: Handle<dyn Witness>)
    -> Result<()>;
    async fn keep(&self, handle: Handle) -> Result<()>;
}

#[derive(Default)]
struct State(RefCell<Option<Handle>>);

impl Spawner for State {
    async fn detach(&self, waits_on: String, witness: Handle<dyn Witness>) -> Result<()> {
        tick_forever(waits_on, witness);
        Ok(())
    }

    async fn ask_lazy_task(&self) -> Result<u32> {
        Ok(ask().await)
    }

    async fn count_quietly(&self, turns: u32) -> Result<()> {
        spawn(async move {
            for _ in 0..turns {
                wstd::task::sleep(MOMENT.into()).await;
                (0..10_000).for_each(|n| _ = std::hint::black_box(n));
            }
            println!("counted");
        })
        .detach();
        Ok(())
    }

    async fn delegate(
        &self,
        first: Handle<dyn Witness>,
        second: Handle<dyn Witness>,
    ) -> Result<()> {
        spawn(async move {
            first.pause("first".to_owned()).await.unwrap();
            wstd::task::sleep(MOMENT.into()).await;
            run_in_background(async move {
                second.pause("second".to_owned()).await.unwrap();
                second.note("done".to_owned()).await.unwrap();
            });
        })
        .detach();
        Ok(())
    }

    async fn keep(&self, handle: Handle) -> Result<()> {
        self.0.replace(Some(handle));
        Ok(())
    }
}

async fn yield_once() {
    let mut has_yielded = false;
    poll_fn(|cx| {
        cx.waker().wake_by_ref();
        if std::mem::replace(&mut has_yielded, true) { Poll::Ready(()) } else { Poll::Pending }
    })
    .await
}

fn tick_forever(waits_on: String, witness: Handle<dyn Witness>) {
    spawn(async move {
        loop {
            match &*waits_on {
                "wstd's timer" => _ = wstd::task::sleep(MOMENT.into()).await,
                "the SDK's timer" => sleep(MOMENT).await,
                "its turn" => yield_once().await,
                _ => std::future::pending().await,
            }
            witness.note("tick".to_owned()).await.unwrap();
        }
    })
    .detach();
}

/// How often the task has been asked. Between questions it waits on no pollable.
async fn ask() -> u32 {
    thread_local! {
        static TASK: OnceCell<mpsc::UnboundedSender<oneshot::Sender<u32>>> = const { OnceCell::new() };
    }

    let start = || {
        let (sender, questions) = mpsc::unbounded::<oneshot::Sender<u32>>();
        let counted = questions.zip(futures::stream::iter(1..));
        spawn(counted.for_each(async |(asker, count)| _ = asker.send(count))).detach();
        sender
    };
    let (asker, answer) = oneshot::channel();
    TASK.with(|task| task.get_or_init(start).unbounded_send(asker)).unwrap();
    answer.await.unwrap()
}

#[function]
pub fn spawner() -> Handle<dyn Spawner> {
    Handle::new(State::default())
}

#[function]
pub async fn detach(waits_on: String, witness: Handle<dyn Witness>) {
    tick_forever(waits_on, witness);
}

/// Lives for a service whose object is not its own.
#[function]
pub async fn detach_and_offer(waits_on: String, witness: Handle<dyn Witness>) -> Result<()> {
    Node::current().listen("witness", witness.clone()).await?;
    tick_forever(waits_on, witness);
    Ok(())
}

#[function]
pub async fn ask_lazy_task() -> u32 {
    ask().await
}

/// Gives how many calls this instance has had. It leaves one task finished, and one cancelled.
#[function]
pub async fn await_a_task() -> u32 {
    thread_local! {
        static CALLS: RefCell<u32> = const { RefCell::new(0) };
    }

    let _cancelled = spawn(std::future::pending::<()>());
    spawn(async { CALLS.with_borrow_mut(|calls| *calls += 1) }).await;
    CALLS.with_borrow(|calls| *calls)
}

#[function]
pub fn block_on_a_timer() {
    block_on(async { wstd::task::sleep(MOMENT.into()).await });
}
