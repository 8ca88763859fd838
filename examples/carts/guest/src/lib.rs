//! A shopping cart for each user, as a durable worker.

mod contract;

use std::cell::RefCell;

use contract::{Cart, Items};
use isolatch_guest::{Error, Result, export};
use serde::{Deserialize, Serialize};

#[derive(Default, Serialize, Deserialize)]
struct Basket(RefCell<Items>);

impl Cart for Basket {
    async fn items(&self) -> Result<Items> {
        Ok(self.0.borrow().clone())
    }

    async fn add(&self, item: String) -> Result<Items> {
        *self.0.borrow_mut().entry(item).or_default() += 1;
        self.items().await
    }

    async fn remove(&self, item: String) -> Result<Items> {
        self.0.borrow_mut().remove(&item).ok_or_else(|| Error::app("that is not in the cart"))?;
        self.items().await
    }
}

export!(durable = [Basket as dyn Cart]);
