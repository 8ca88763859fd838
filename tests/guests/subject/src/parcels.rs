//! Functions that take handles in awkward places, and long strings.

use isolatch_guest::{Error, Handle, Result, function};
use isolatch_scenarios::actors::Counter;
use isolatch_scenarios::parcels::{Parcel, Unbuffered};

/// Adds one to each counter in the parcel.
#[function]
pub async fn open_parcel(parcel: Parcel) -> Result<Parcel> {
    for counter in parcel.counters() {
        counter.add(1).await?;
    }
    Ok(parcel)
}

#[function]
pub fn echo_unbuffered(value: Unbuffered) -> Unbuffered {
    value
}

#[function]
pub fn fail_with_handle(handle: Handle) -> Result<(), Option<Handle>> {
    Err(Some(handle))
}

#[function]
pub async fn fail_like(counter: Handle<dyn Counter>) -> Result<(), Error> {
    counter.add(u64::MAX).await.map(drop)
}

#[function]
pub fn measure_text(before: u8, text: &str, after: String) -> usize {
    usize::from(before) + text.len() + after.len()
}

#[function]
pub async fn pass_text(text: String) -> String {
    text
}

#[function]
pub fn make_text(length: usize) -> String {
    "x".repeat(length)
}
