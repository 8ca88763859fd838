//! Keeps only the count and the sum of each account's entries, and cannot read a profile.

use std::cell::Cell;

use isolatch_guest::durable::{Migrate, OldState};
use isolatch_guest::{Result, export, interface};
use serde::{Deserialize, Serialize};

#[interface]
trait Account {
    async fn add(&self, entry: i64) -> Result<(usize, i64)>;
    async fn balance(&self) -> Result<(usize, i64)>;
    async fn version(&self) -> Result<u32>;
}

#[derive(Default, Serialize, Deserialize)]
struct Totals(Cell<(usize, i64)>);

impl Migrate for Totals {
    const VERSION: u32 = 2;

    fn migrate(old: OldState) -> Result<Self> {
        #[derive(Deserialize)]
        struct Ledger {
            entries: Vec<i64>,
        }

        assert_eq!(old.version(), 1);
        let Ledger { entries } = old.decode()?;
        Ok(Self(Cell::new((entries.len(), entries.iter().sum()))))
    }
}

impl Account for Totals {
    async fn add(&self, entry: i64) -> Result<(usize, i64)> {
        self.0.update(|(count, sum)| (count + 1, sum + entry));
        self.balance().await
    }

    async fn balance(&self) -> Result<(usize, i64)> {
        Ok(self.0.get())
    }

    async fn version(&self) -> Result<u32> {
        Ok(Self::VERSION)
    }
}

#[interface]
trait Profile {
    async fn rename(&self, name: String) -> Result<String>;
}

#[derive(Default, Serialize, Deserialize)]
struct Renames(Cell<u32>);

impl Profile for Renames {
    async fn rename(&self, name: String) -> Result<String> {
        self.0.update(|count| count + 1);
        Ok(name)
    }
}

export!(durable = [Totals as dyn Account, Renames as dyn Profile]);
