//! Circuits: small, large and watched.

use std::collections::VecDeque;
use std::hint::black_box;

use isolatch::{Circuit, Guest, Profiler, circuit};

use super::{calls, expect, guest};
use crate::Result;
use crate::measure::{Beyond, Comparison, compare};

async fn add(a: i64, b: i64) -> i64 {
    black_box(a) + b
}

pub async fn native_add4() -> Result<Comparison> {
    #[circuit]
    fn add4(a: i64, b: i64, c: i64, d: i64) -> Circuit<i64> {
        |#[out] sum1| sum1 << add(a, b);
        |#[out] sum2| sum2 << add(c, d);
        |sum1: i64, sum2: i64, #[out] result| result << add(sum1, sum2);
    }

    let base = async || {
        let (sum1, sum2) = (tokio::spawn(add(1, 2)), tokio::spawn(add(3, 4)));
        expect(tokio::spawn(add(sum1.await?, sum2.await?)).await?, 10)
    };
    // Spawning is quickest from one of the runtime's own threads.
    tokio::spawn(compare(async || expect(add4(1, 2, 3, 4).await?, 10), base)).await?
}

/// The time that it adds to each of a circuit's three calls.
pub async fn profiler() -> Result<Comparison> {
    #[circuit]
    fn add4(math: Guest, a: i64, b: i64, c: i64, d: i64) -> Circuit<i64> {
        |#[out] sum1| sum1 << math.call("add", (a, b));
        |#[out] sum2| sum2 << math.call("add", (c, d));
        |sum1: i64, sum2: i64, #[out] result| result << math.call("add", (sum1, sum2));
    }

    let (math, profiler) = (guest(|_| {}).await?, Profiler::start());
    let same = math.clone();
    let on = async move || expect(profiler.measure(add4(math.clone(), 1, 2, 3, 4)).await?, 10);
    let off = async move || expect(add4(same.clone(), 1, 2, 3, 4).await?, 10);
    let mut comparison = compare(Beyond(on, off), calls::bare_fresh()?).await?;
    comparison.ours.median /= 3.0;
    Ok(comparison)
}

/// Half of the gates are a chain, a quarter fan out from its end, and the rest add those up in pairs.
pub async fn graph(gates: i64) -> Result<()> {
    let mut circuit = Circuit::<i64>::builder("graph");
    let first = circuit.latch("n");
    circuit.gate("one", (), first, move |gate, ()| {
        gate.load(first, add(0, 1));
        Ok(())
    });
    let mut increment = |below| {
        let above = circuit.latch::<i64>("n");
        circuit.gate("increment", below, above, move |gate, n| {
            gate.load(above, add(n, 1));
            Ok(())
        });
        above
    };
    let last = (1..gates / 2).fold(first, |below, _| increment(below));
    let mut parts: VecDeque<_> = (0..gates / 4).map(|_| increment(last)).collect();
    while let (Some(a), Some(b)) = (parts.pop_front(), parts.pop_front()) {
        let sum = if parts.is_empty() { circuit.result() } else { circuit.latch("sum") };
        circuit.gate("add", (a, b), sum, move |gate, (a, b)| {
            gate.load(sum, add(a, b));
            Ok(())
        });
        parts.push_back(sum);
    }
    expect(circuit.build()?.await?, gates / 4 * (gates / 2 + 1))
}

/// The time for each gate.
pub async fn growth() -> Result<Comparison> {
    let mut comparison =
        compare(async || graph(100_000).await, async || graph(10_000).await).await?;
    comparison.ours.median /= 100_000.0;
    comparison.base.median /= 10_000.0;
    Ok(comparison)
}
