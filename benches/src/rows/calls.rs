//! One call at a time.

use std::fs;
use std::mem::take;

use isolatch::{Bytes, Handle, Source, interface};
use isolatch_guests::{ASKING, BARE, GROWING, INDEXED};

use super::{expect, guest, load};
use crate::Result;
use crate::bare::{self, Export, Instance, add_as_cbor, wizer};
use crate::measure::{Comparison, Work, compare};

pub async fn add(reuse: u64, base: impl Work) -> Result<Comparison> {
    let guest = guest(|config| config.pool.reuse = reuse).await?;
    compare(async move || expect(guest.call("add", (20, 22)).await?, 42_i64), base).await
}

pub async fn warm() -> Result<Comparison> {
    let mut bare = Export::new("add")?.instantiate().await?;
    add(u64::MAX, async move || expect(bare.add(20, 22).await?, 42)).await
}

/// Bare wasmtime instantiates, calls and drops.
pub fn bare_fresh() -> Result<impl Work> {
    let bare = Export::new("add")?;
    Ok(async move || expect(bare.instantiate().await?.add(20, 22).await?, 42))
}

/// Ours runs the very guest that the base does.
pub async fn fresh_wit() -> Result<Comparison> {
    let guest = load(BARE, |_| {}).await?;
    let call = async |arguments: Vec<u8>| Ok(guest.call("add", (Bytes::from(arguments),)).await?);
    compare(async || expect(add_as_cbor(20, 22, &call).await?, 42), bare_fresh()?).await
}

pub async fn fresh_growing() -> Result<Comparison> {
    let (guest, bare) =
        (guest(|_| {}).await?, Export::of(&bare::linker()?, &fs::read(GROWING)?, "grow")?);
    let ours = async move || expect(guest.call("grow", (21_u8,)).await?, 42_u32);
    compare(ours, async move || expect(bare.instantiate().await?.call(21_u8).await?, 42_u32)).await
}

pub async fn from_snapshot() -> Result<Comparison> {
    const INDEX: u32 = 1_234_567;
    let guest = load(INDEXED, |config| {
        (config.pool.snapshot, config.pool.init) = (true, Some("init".to_owned()));
    });
    let (guest, wizened) =
        (guest.await?, wizer::pre_initialise(&fs::read(INDEXED)?, "init").await?);
    let bare = Export::of(&bare::linker()?, &wizened, "look-up")?;
    let wanted: u64 = bare.instantiate().await?.call(INDEX).await?;
    let ours = async move || expect(guest.call("look-up", (INDEX,)).await?, wanted);
    compare(ours, async move || expect(bare.instantiate().await?.call(INDEX).await?, wanted)).await
}

#[interface]
trait Counter {
    async fn next(&self, number: u64) -> isolatch::Result<u64>;
}

impl Counter for () {
    async fn next(&self, number: u64) -> isolatch::Result<u64> {
        Ok(number + 1)
    }
}

pub async fn imports() -> Result<Comparison> {
    const COUNTER: &str = "bench:asking/counter";
    const CALLS: u32 = 100;
    let source = Source::from(ASKING).import(COUNTER, Handle::<dyn Counter>::new(()));
    let guest = load(source, |config| config.pool.reuse = u64::MAX).await?;
    let mut linker = bare::linker()?;
    linker.instance(COUNTER)?.func_wrap_async("next", |_, (number,): (u64,)| {
        Box::new(async move { Ok((number + 1,)) })
    })?;
    let mut bare: Instance<u32, u64> =
        Export::of(&linker, &fs::read(ASKING)?, "count")?.instantiate().await?;
    let ours = async move || expect(guest.call("count", (CALLS,)).await?, u64::from(CALLS));
    compare(ours, async move || expect(bare.call(CALLS).await?, CALLS.into())).await
}

fn check_echo(bytes: &[u8]) -> Result<()> {
    expect((bytes.len(), bytes.last()), (1 << 20, Some(&7)))
}

/// It sends again the buffer that it got back, and so does bare wasmtime.
pub async fn echo(base: impl Work) -> Result<Comparison> {
    let (guest, mut bytes) =
        (guest(|config| config.pool.reuse = u64::MAX).await?, vec![7_u8; 1 << 20]);
    let ours = async move || {
        bytes = guest.call("echo", (take(&mut bytes),)).await?;
        check_echo(&bytes)
    };
    compare(ours, base).await
}

pub async fn bytes() -> Result<Comparison> {
    let (mut bare, mut bytes) = (Export::new("echo")?.instantiate().await?, vec![7_u8; 1 << 20]);
    echo(async move || {
        bytes = bare.call(take(&mut bytes)).await?;
        check_echo(&bytes)
    })
    .await
}
