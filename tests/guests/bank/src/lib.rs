//! Accounts, as durable workers.

mod contract;

use std::cell::{Cell, RefCell};
use std::collections::HashSet;
use std::time::{Duration, SystemTime};

use contract::{Account, Door, Profile};
use isolatch_guest::{
    Bytes, Error, Guest, Handle, Node, Result, durable, export, function, interface, sleep,
};
use serde::{Deserialize, Serialize};

#[derive(Default, Serialize, Deserialize)]
struct Ledger {
    entries: RefCell<Vec<i64>>,
    note: RefCell<String>,
    tags: RefCell<HashSet<String>>,
    partner: RefCell<Option<Handle<dyn Account>>>,
    fail_until: Cell<Option<SystemTime>>,
    #[serde(skip)]
    calls: Cell<u32>,
}

#[function]
fn account(key: &str) -> Handle<dyn Account> {
    Guest::current().durable(key)
}

impl Account for Ledger {
    async fn add(&self, entry: i64) -> Result<(usize, i64)> {
        self.entries.borrow_mut().push(entry);
        self.balance().await
    }

    async fn balance(&self) -> Result<(usize, i64)> {
        let entries = self.entries.borrow();
        Ok((entries.len(), entries.iter().sum()))
    }

    async fn entries(&self) -> Result<Vec<i64>> {
        Ok(self.entries.borrow().clone())
    }

    async fn transfer(&self, to: String, amount: i64) -> Result<[(usize, i64); 2]> {
        Ok([account(&to).add(amount).await?, self.add(-amount).await?])
    }

    async fn add_and_fail(&self, entry: i64, how: String) -> Result<()> {
        self.add(entry).await?;
        match &*how {
            "panic" => panic!("as asked"),
            "spin" => loop {
                std::hint::spin_loop();
            },
            "sleep" => sleep(Duration::from_hours(1)).await,
            _ => {}
        }
        Err(Error::app("as asked"))
    }

    async fn add_and_knock(&self, entry: i64, door: Handle<dyn Door>) -> Result<()> {
        self.add(entry).await?;
        door.knock().await
    }

    async fn visit(&self, keys: Vec<String>, door: Option<Handle<dyn Door>>) -> Result<()> {
        if let Some(door) = door {
            door.knock().await?;
        }
        match keys.split_first() {
            // A key in brackets is reached through a plain function.
            Some((first, rest)) if first.starts_with('(') => {
                Guest::current().call("visit", (first.trim_matches(['(', ')']), rest)).await
            }
            Some((first, rest)) => visit(first, rest.to_vec()).await,
            None => Ok(()),
        }
    }

    async fn calls_while_awake(&self) -> Result<u32> {
        Ok(self.calls.replace(self.calls.get() + 1) + 1)
    }

    async fn key(&self) -> Result<Option<String>> {
        Ok(durable::key())
    }

    async fn note(&self, bytes: usize) -> Result<usize> {
        Ok(self.note.replace("n".repeat(bytes)).len())
    }

    async fn tag(&self, tags: Vec<String>) -> Result<usize> {
        let mut own = self.tags.borrow_mut();
        let new = Vec::from_iter(tags.into_iter().filter(|tag| !own.contains(tag)));
        own.extend(new);
        Ok(own.len())
    }

    async fn set_partner(&self, partner: Handle<dyn Account>) -> Result<()> {
        self.partner.replace(Some(partner));
        Ok(())
    }

    async fn partner(&self) -> Result<Option<Handle<dyn Account>>> {
        Ok(self.partner.borrow().clone())
    }

    async fn echo(&self, handle: Handle) -> Result<Handle> {
        Ok(handle)
    }

    async fn remind(&self, milliseconds: Option<u64>, fail_for: u64) -> Result<()> {
        let after = |milliseconds| SystemTime::now() + Duration::from_millis(milliseconds);
        self.fail_until.set((fail_for > 0).then(|| after(fail_for)));
        durable::clear_alarm();
        milliseconds.map(after).map_or(Ok(()), durable::set_alarm)
    }

    async fn has_alarm(&self) -> Result<bool> {
        Ok(durable::alarm().is_some())
    }
}

impl durable::Alarm for Ledger {
    async fn alarm(&self) -> Result<()> {
        self.add(1000).await?;
        match self.fail_until.get() {
            Some(until) if SystemTime::now() < until => Err(Error::app("not yet")),
            _ => Ok(()),
        }
    }
}

#[derive(Default, Serialize, Deserialize)]
struct Person(RefCell<String>);

impl Profile for Person {
    async fn rename(&self, name: String) -> Result<String> {
        Ok(self.0.replace(name))
    }

    async fn remind(&self) -> Result<()> {
        durable::set_alarm(SystemTime::now())
    }
}

#[function]
async fn visit(key: &str, keys: Vec<String>) -> Result<()> {
    account(key).visit(keys, None).await
}

/// Adds the entries side by side, from one sender.
#[function]
async fn add_all(key: &str, entries: Vec<i64>) -> Result<()> {
    let account = account(key);
    futures::future::try_join_all(entries.into_iter().map(|entry| account.add(entry)))
        .await
        .map(drop)
}

#[function]
async fn knock_and_add(door: Handle<dyn Door>, key: &str, entry: i64) -> Result<(usize, i64)> {
    door.knock().await?;
    account(key).add(entry).await
}

#[function]
async fn add_once(account: Handle<dyn Account>, entry: i64, key: &str) -> Result<(usize, i64)> {
    account.add(entry).idempotency_key(key).await
}

#[function]
async fn add_for(guest: &str, key: &str, entry: i64) -> Result<(usize, i64)> {
    Node::current().durable_class(guest, "Account").await?.worker(key).call("add", (entry,)).await
}

#[function]
async fn add_through(guest: Guest, key: &str, entry: i64) -> Result<(usize, i64)> {
    guest.durable::<dyn Account>(key).add(entry).await
}

#[function]
async fn keys_of(guest: &str) -> Result<Vec<String>> {
    Node::current().durable_class(guest, "Account").await?.keys("", None, 100).await
}

#[function]
async fn add_to_exported(bytes: Bytes, entry: i64) -> Result<(usize, i64)> {
    Node::current().import::<Handle<dyn Account>>(&bytes).await?.value.add(entry).await
}

export!(
    durable = [Ledger as dyn Account, Person as dyn Profile],
    account,
    visit,
    add_all,
    knock_and_add,
    add_once,
    add_for,
    add_through,
    keys_of,
    add_to_exported,
);
