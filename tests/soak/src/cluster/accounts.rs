//! Durable accounts under load, and the history of the calls to each.

#[path = "../../../guests/bank/src/contract.rs"]
mod contract;

use std::sync::Mutex;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::time::Instant;

use contract::Account;
use isolatch::{BoxError, Guest, Handle, Result, interface};

use crate::DEADLINE;
use crate::history::RETRIES;
use crate::linearizable::{Operation, Outcome, check};

/// Enough that each node is the home of some.
pub const KEYS: usize = 32;

pub struct Accounts {
    bank: Guest,
    histories: [Mutex<Vec<Operation>>; KEYS],
    entries: AtomicI64,
}

impl Accounts {
    pub fn new(bank: Guest) -> Self {
        Self { bank, histories: Default::default(), entries: AtomicI64::new(1) }
    }

    fn account(&self, key: usize) -> Handle<dyn Account> {
        self.bank.durable(&key.to_string())
    }

    pub async fn call_any(&self, rng: &mut fastrand::Rng) {
        let key = rng.usize(..KEYS);
        match rng.usize(..4) {
            0 => self.add(key, false).await,
            1 => self.add(key, true).await,
            // Money goes only to later keys, so that no two transfers wait for each other.
            2 if key + 1 < KEYS => self.transfer(key, rng.usize(key + 1..KEYS)).await,
            _ => self.read(key).await,
        };
    }

    /// Gives whether it was answered, as the next two do.
    pub async fn read(&self, key: usize) -> bool {
        let start = Instant::now();
        self.record(key, None, start, &self.account(key).balance().deadline(DEADLINE).await)
    }

    pub async fn add(&self, key: usize, is_retried: bool) -> bool {
        let (entry, start) = (self.entries.fetch_add(1, Relaxed), Instant::now());
        let call = self.account(key).add(entry).deadline(DEADLINE);
        if !is_retried {
            return self.record(key, Some(entry), start, &call.await);
        }
        // An earlier attempt may have run, whatever the last one says.
        let outcome = call.idempotency_key(&entry.to_string()).retry(RETRIES).await;
        self.record(
            key,
            Some(entry),
            start,
            &outcome.map_err(|_| isolatch::Error::unreachable("", true)),
        )
    }

    async fn transfer(&self, from: usize, to: usize) -> bool {
        let (amount, start) = (self.entries.fetch_add(1, Relaxed), Instant::now());
        let outcome = self.account(from).transfer(to.to_string(), amount).deadline(DEADLINE).await;
        self.record(to, Some(amount), start, &outcome.clone().map(|[credit, _]| credit));
        self.record(from, Some(-amount), start, &outcome.map(|[_, debit]| debit))
    }

    fn record(
        &self,
        key: usize,
        entry: Option<i64>,
        start: Instant,
        outcome: &Result<(usize, i64)>,
    ) -> bool {
        let outcome = match outcome {
            Ok(seen) => Outcome::Answered(Instant::now(), *seen),
            Err(error) if error.may_have_run() => Outcome::MayHaveRun,
            Err(_) => Outcome::NeverBegan,
        };
        self.histories[key].lock().unwrap().push(Operation { entry, start, outcome });
        matches!(outcome, Outcome::Answered(..))
    }

    /// Checks each key's history against its entries, and prints the totals.
    pub async fn check(&self) -> Result<(), BoxError> {
        let mut totals = [0; 3];
        for key in 0..KEYS {
            let entries = self.account(key).entries().deadline(DEADLINE).retry(RETRIES).await?;
            let history = self.histories[key].lock().unwrap();
            check(&history, &entries)
                .map_err(|why| format!("key {key} is not linearizable: {why}"))?;
            for operation in &*history {
                totals[match operation.outcome {
                    Outcome::Answered(..) => 0,
                    Outcome::MayHaveRun => 1,
                    Outcome::NeverBegan => 2,
                }] += 1;
            }
        }
        let [answered, unknown, unbegun] = totals;
        println!(
            "{KEYS} durable keys are linearizable: {answered} calls answered, {unknown} may have run, {unbegun} never began"
        );
        Ok(())
    }
}
