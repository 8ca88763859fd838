//! What the server and its guest share.

use std::collections::BTreeMap;

use isolatch_core::{Result, interface};

/// How many there are of each item.
pub type Items = BTreeMap<String, u32>;

/// Each method gives what is in the cart after it.
#[interface]
pub trait Cart {
    async fn items(&self) -> Result<Items>;
    async fn add(&self, item: String) -> Result<Items>;
    async fn remove(&self, item: String) -> Result<Items>;
}
