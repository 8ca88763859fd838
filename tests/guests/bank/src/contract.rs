//! What the guest `bank` offers.

use super::{Handle, Result, interface};

#[interface]
pub trait Account {
    /// Appends an entry. Gives how many there now are, and their sum.
    async fn add(&self, entry: i64) -> Result<(usize, i64)>;
    async fn balance(&self) -> Result<(usize, i64)>;
    async fn entries(&self) -> Result<Vec<i64>>;
    /// Adds an amount to another account, and then its negative to this. Gives what each `add` gave.
    async fn transfer(&self, to: String, amount: i64) -> Result<[(usize, i64); 2]>;
    /// Adds an entry, and then ends as `error`, `panic`, `spin` or `sleep`.
    async fn add_and_fail(&self, entry: i64, how: String) -> Result<()>;
    /// Adds an entry, and then calls the door.
    async fn add_and_knock(&self, entry: i64, door: Handle<dyn Door>) -> Result<()>;
    /// Calls the door if there is one, and then has the first of the keys visit the others.
    async fn visit(&self, keys: Vec<String>, door: Option<Handle<dyn Door>>) -> Result<()>;
    /// How many calls to this have found the same instance.
    async fn calls_while_awake(&self) -> Result<u32>;
    async fn key(&self) -> Result<Option<String>>;
    /// Saves a note of so many bytes, and gives the length of the one before.
    async fn note(&self, bytes: usize) -> Result<usize>;
    /// Saves tags in a set whose order differs between instances.
    async fn tag(&self, tags: Vec<String>) -> Result<usize>;
    async fn set_partner(&self, partner: Handle<dyn Account>) -> Result<()>;
    async fn partner(&self) -> Result<Option<Handle<dyn Account>>>;
    /// Gives back its argument.
    async fn echo(&self, handle: Handle) -> Result<Handle>;
    /// Sets the alarm, which adds 1000 unless it is earlier than `fail_for` milliseconds from now.
    async fn remind(&self, milliseconds: Option<u64>, fail_for: u64) -> Result<()>;
    async fn has_alarm(&self) -> Result<bool>;
}

/// The test's own object, at which a call can be kept waiting.
#[interface]
pub trait Door {
    async fn knock(&self) -> Result<()>;
}

/// A second class, whose keys are its own.
#[interface]
pub trait Profile {
    async fn rename(&self, name: String) -> Result<String>;
    async fn remind(&self) -> Result<()>;
}
