//! Many calls at once.

#[path = "../../../examples/thumbnails/guest/src/shrink.rs"]
mod shrink;

use std::io::Cursor;
use std::sync::Arc;

use futures::TryStreamExt;
use futures::future::try_join_all;
use image::{ImageFormat, Rgb, RgbImage};
use isolatch::{Bytes, Config, Guest, Host};
use tokio::runtime::Builder;

use super::{expect, guest};
use crate::Result;
use crate::measure::{Comparison, compare};

/// One task makes all the calls at once, so that only the pool's threads can run them.
pub async fn two_cores() -> Result<Comparison> {
    const CALLS: usize = 16;
    const ROUNDS: u64 = 1_000_000;
    let on = async |threads| {
        let guest = guest(|config| config.pool.threads = Some(threads)).await?;
        let wanted: u64 = guest.call("burn", (ROUNDS,)).await?;
        Result::Ok(async move || {
            let results =
                try_join_all((0..CALLS).map(|_| guest.call::<u64>("burn", (ROUNDS,)))).await?;
            expect(results, vec![wanted; CALLS])
        })
    };
    compare(on(2).await?, on(1).await?).await
}

/// The tasks of a server, each of which makes trivial calls in turn. Both the server and the pool
/// have so many threads.
pub async fn two_cores_fresh() -> Result<Comparison> {
    const TASKS: usize = 16;
    const CALLS: usize = 250;
    let on = async |threads| {
        let guest = guest(|config| config.pool.threads = Some(threads)).await?;
        // A runtime cannot be dropped inside another, and the row's process ends with the row.
        let server =
            Box::leak(Box::new(Builder::new_multi_thread().worker_threads(threads).build()?));
        let task = async |guest: Guest| {
            for _ in 0..CALLS {
                expect(guest.call("add", (20, 22)).await?, 42_i64)?;
            }
            Result::Ok(())
        };
        Result::Ok(async move || {
            let tasks = (0..TASKS).map(|_| server.spawn(task(guest.clone())));
            try_join_all(tasks).await?.into_iter().collect()
        })
    };
    compare(on(2).await?, on(1).await?).await
}

#[derive(Clone, Copy)]
pub enum Calls {
    /// Each is made only when its async block is polled.
    InBlocks,
    Mapped,
}

/// Calls that are quick enough to run in place, made together on two threads and one by one.
pub async fn against_a_loop(calls: Calls) -> Result<Comparison> {
    const COUNT: usize = 2000;
    const ROUNDS: u64 = 10_000;
    let guest = guest(|config| config.pool.threads = Some(2)).await?;
    let (same, wanted) = (guest.clone(), guest.call::<u64>("burn", (ROUNDS,)).await?);
    let together = async move || {
        let block = |_| async { guest.call::<u64>("burn", (ROUNDS,)).await };
        let results = match calls {
            Calls::InBlocks => try_join_all((0..COUNT).map(block)).await?,
            Calls::Mapped => guest.map::<u64>("burn", [(ROUNDS,); COUNT]).try_collect().await?,
        };
        expect(results, vec![wanted; COUNT])
    };
    let one_by_one = async move || {
        for _ in 0..COUNT {
            expect(same.call::<u64>("burn", (ROUNDS,)).await?, wanted)?;
        }
        Ok(())
    };
    compare(together, one_by_one).await
}

/// A picture of 6 megapixels, with gradients, edges and grain.
fn photo(format: ImageFormat) -> Result<Bytes> {
    let picture = RgbImage::from_fn(3000, 2000, |x, y| {
        let grain =
            (x.wrapping_mul(2_654_435_761) ^ y.wrapping_mul(40_503)).wrapping_mul(x ^ y) >> 29;
        Rgb([x / 13, y / 9, (x / 150 + y / 110) % 2 * 120].map(|shade| (shade + grain) as u8))
    });
    let mut file = Cursor::new(Vec::new());
    picture.write_to(&mut file, format)?;
    Ok(file.into_inner().into())
}

/// Two JPEGs and two PNGs, on two threads.
pub async fn thumbnails() -> Result<Comparison> {
    const SIDE: u32 = 256;
    let pair = [photo(ImageFormat::Jpeg)?, photo(ImageFormat::Png)?];
    let photos: Arc<[Bytes]> = [&pair[..], &pair].concat().into();
    let check = |png: &[u8]| expect(image::load_from_memory(png)?.width(), SIDE);

    let mut config = Config::default();
    config.pool.threads = Some(2);
    let (guest, same) =
        (Host::new(config)?.load(isolatch_guests::THUMBNAILER).await?, photos.clone());
    let ours = async move || {
        let calls: Vec<_> = same
            .iter()
            .map(|photo| guest.call::<Vec<u8>>("thumbnail", (photo.clone(), SIDE)))
            .collect();
        try_join_all(calls).await?.iter().try_for_each(|png| check(png))
    };
    let base = async move || {
        let shrink_all = |photos: &[Bytes]| {
            photos.iter().try_for_each(|photo| check(&shrink::shrink(photo, SIDE)?))
        };
        std::thread::scope(|scope| {
            let other = scope.spawn(|| shrink_all(&photos[2..]));
            shrink_all(&photos[..2]).and(other.join().map_err(|_| "a thread panicked")?)
        })
    };
    compare(ours, base).await
}
