//! A component that exports resources, and knows nothing of Isolatch.

#![allow(missing_docs, unsafe_code, unused_qualifications, clippy::undocumented_unsafe_blocks)]

use std::cell::Cell;
use std::sync::atomic::{AtomicU32, Ordering};

use exports::tests::tallies::api::{self, GuestTally, Pair, Tally, TallyBorrow};

wit_bindgen::generate!({ path: "world.wit" });

static DROPPED: AtomicU32 = AtomicU32::new(0);

struct Count(Cell<u32>);

fn tally(start: u32) -> Tally {
    Tally::new(Count::new(start))
}

impl GuestTally for Count {
    fn new(start: u32) -> Self {
        Self(start.into())
    }

    fn parse(text: String) -> Result<Tally, String> {
        text.parse().map(tally).map_err(|why| why.to_string())
    }

    fn add_all(&self, amounts: Vec<u32>) -> u32 {
        self.0.update(|count| count + amounts.iter().sum::<u32>());
        self.0.get()
    }

    fn get(&self) -> u32 {
        self.0.get()
    }

    fn crash(&self) {
        panic!("lost count");
    }
}

impl Drop for Count {
    fn drop(&mut self) {
        println!("dropped a tally of {}", self.0.get());
        DROPPED.fetch_add(1, Ordering::Relaxed);
    }
}

struct Component;

impl api::GuestLabel for Component {
    fn new() -> Self {
        Self
    }
}

impl api::Guest for Component {
    type Tally = Count;
    type Label = Self;

    fn merge(a: TallyBorrow<'_>, b: TallyBorrow<'_>) -> Tally {
        tally(a.get::<Count>().get() + b.get::<Count>().get())
    }

    fn spend(spent: Tally, other: TallyBorrow<'_>) -> u32 {
        spent.get::<Count>().get() + other.get::<Count>().get()
    }

    fn pair_up(name: String) -> Pair {
        Pair { name, left: tally(1), right: Some(tally(2)) }
    }

    fn many(count: u32) -> Vec<Tally> {
        (0..count).map(tally).collect()
    }

    fn refuse() -> Result<(), Tally> {
        Err(tally(9))
    }

    fn dropped() -> u32 {
        DROPPED.load(Ordering::Relaxed)
    }
}

export!(Component);
