//! Checks that the calls to one durable account could have run one at a time, each between its own
//! start and end.
//!
//! No two calls add the same entry, so the account's final entries give the only order that the writes
//! can have had. A read belongs just after the write whose count it saw. So no search is needed.

use std::collections::HashMap;
use std::time::Instant;

/// One call, as its caller saw it.
#[derive(Clone, Copy, Debug)]
pub struct Operation {
    /// What it adds, unless it is a read.
    pub entry: Option<i64>,
    pub start: Instant,
    pub outcome: Outcome,
}

#[derive(Clone, Copy, Debug)]
pub enum Outcome {
    /// With the count and the sum of the entries.
    Answered(Instant, (usize, i64)),
    /// It can take effect at any time after its start, or never.
    MayHaveRun,
    NeverBegan,
}

/// An error says which promise was broken.
pub fn check(operations: &[Operation], entries: &[i64]) -> Result<(), String> {
    let mut counts = HashMap::new();
    let mut sums = vec![0];
    for (count, &entry) in (1..).zip(entries) {
        sums.push(sums[count - 1] + entry);
        if counts.insert(entry, count).is_some() {
            return Err(format!("{entry} was added twice"));
        }
    }

    // Each that took effect, by the count after it and whether it is a read.
    let mut order = Vec::new();
    for operation in operations {
        let written = operation.entry.and_then(|entry| counts.remove(&entry));
        match (operation.outcome, written) {
            (Outcome::Answered(_, (count, sum)), _) => {
                if sums.get(count) != Some(&sum)
                    || operation.entry.is_some() && written != Some(count)
                {
                    return Err(format!("the entries do not bear out {operation:?}"));
                }
                order.push((count, operation.entry.is_none(), operation));
            }
            (Outcome::MayHaveRun, Some(count)) => order.push((count, false, operation)),
            (Outcome::NeverBegan, Some(_)) => {
                return Err(format!("it ran after all: {operation:?}"));
            }
            (_, None) => {}
        }
    }
    if let Some(entry) = counts.keys().next() {
        return Err(format!("no call added {entry}"));
    }

    // Reads of the same count can be in any order, and by their starts they are in one that works.
    order.sort_by_key(|&(count, is_read, operation)| (count, is_read, operation.start));
    let mut latest: Option<&Operation> = None;
    for (_, _, operation) in order {
        let earlier =
            *latest.insert(latest.filter(|it| it.start > operation.start).unwrap_or(operation));
        if matches!(operation.outcome, Outcome::Answered(end, _) if end < earlier.start) {
            return Err(format!(
                "{earlier:?} began after {operation:?} had ended, and yet came before it"
            ));
        }
    }
    Ok(())
}

#[cfg(test)]
#[test]
fn a_history_that_no_order_explains_fails_the_check() {
    let zero = Instant::now();
    let at = |seconds| zero + std::time::Duration::from_secs(seconds);
    let call = |entry, start, end, seen| Operation {
        entry,
        start: at(start),
        outcome: Outcome::Answered(at(end), seen),
    };
    let lost = |entry, start, outcome| Operation { entry: Some(entry), start: at(start), outcome };
    let write = call(Some(5), 0, 2, (1, 5));
    let passes = |operations: &[Operation], entries: &[i64]| check(operations, entries).is_ok();

    assert!(passes(&[write, call(None, 1, 3, (0, 0)), call(None, 1, 3, (1, 5))], &[5]));
    assert!(passes(&[lost(7, 0, Outcome::MayHaveRun), write], &[5, 7]));
    assert!(passes(&[lost(7, 0, Outcome::MayHaveRun), write], &[5]));
    // A stale read, a read of the future, and writes out of order.
    assert!(!passes(&[write, call(None, 3, 4, (0, 0))], &[5]));
    assert!(!passes(&[call(None, 0, 1, (1, 7)), lost(7, 2, Outcome::MayHaveRun)], &[7]));
    assert!(!passes(&[call(Some(5), 0, 1, (2, 12)), call(Some(7), 2, 3, (1, 7))], &[7, 5]));
    // A write that was lost, made twice, made up, or said not to have begun.
    assert!(!passes(&[write], &[]) && !passes(&[write], &[5, 5]) && !passes(&[write], &[5, 6]));
    assert!(!passes(&[lost(7, 0, Outcome::NeverBegan)], &[7]));
}
