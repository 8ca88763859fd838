//! What the callers saw of each call, and the check of that against what the nodes ran.

use std::collections::BTreeMap;
use std::sync::Mutex;

use isolatch::{BoxError, ErrorKind, Result};

pub const RETRIES: u32 = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    Anywhere,
    Named,
    /// Placed anywhere, with retries.
    Idempotent,
}

/// The calls by their numbers, each with its outcomes. A call answers with its number.
#[derive(Default)]
pub struct History(Mutex<Vec<(Kind, Vec<Result<usize>>)>>);

impl History {
    pub fn begin(&self, kind: Kind) -> usize {
        let mut calls = self.0.lock().unwrap();
        calls.push((kind, Vec::new()));
        calls.len() - 1
    }

    pub fn end(&self, number: usize, outcome: Result<usize>) {
        self.0.lock().unwrap()[number].1.push(outcome);
    }

    /// Takes a call's number for each time that it began to run, and prints the totals.
    pub fn check(&self, runs: &[usize]) -> Result<(), BoxError> {
        let calls = self.0.lock().unwrap();
        let (mut times, mut totals) = (vec![0; calls.len()], BTreeMap::<_, u64>::new());
        for &number in runs {
            *times.get_mut(number).ok_or("a call ran that was never made")? += 1;
        }
        for (number, ((kind, outcomes), times)) in calls.iter().zip(times).enumerate() {
            let Some(outcome) = judge(*kind, number, outcomes, times) else {
                return Err(
                    format!("call {number} ({kind:?}) ran {times} times: {outcomes:?}").into()
                );
            };
            *totals.entry((*kind, outcome, times)).or_default() += 1;
        }
        println!("\n| Call | Outcome | Runs | Count |\n| --- | --- | --- | --- |");
        for ((kind, outcome, times), count) in totals {
            println!("| {kind:?} | {outcome} | {times} | {count} |");
        }
        println!("\n{} calls, each with one outcome", calls.len());
        Ok(())
    }
}

/// Names a call's outcome, unless it breaks a promise.
fn judge(
    kind: Kind,
    number: usize,
    outcomes: &[Result<usize>],
    times: u32,
) -> Option<&'static str> {
    let most = if kind == Kind::Idempotent { 1 + RETRIES } else { 1 };
    match outcomes {
        _ if times > most => None,
        [Ok(answer)] if *answer == number && times > 0 => Some("ok"),
        [Err(error)] if error.kind() == ErrorKind::Unreachable && error.may_have_run() => {
            Some("may have run")
        }
        [Err(error)] if error.kind() == ErrorKind::Unreachable && times == 0 => Some("never began"),
        _ => None,
    }
}

#[cfg(test)]
#[test]
fn a_history_that_breaks_a_promise_fails_the_check() {
    use isolatch::Error;

    let passes = |outcomes: Vec<Result<usize>>, runs: &[usize]| {
        History(vec![(Kind::Anywhere, outcomes)].into()).check(runs).is_ok()
    };
    let lost = |may_have_run| Err(Error::unreachable("gone", may_have_run));
    assert!(passes(vec![Ok(0)], &[0]) && passes(vec![lost(true)], &[0]));
    assert!(!passes(vec![Ok(0)], &[0, 0]) && !passes(vec![lost(true)], &[0, 0]));
    assert!(!passes(vec![Ok(0)], &[]) && !passes(vec![lost(false)], &[0]));
    assert!(!passes(vec![], &[0]) && !passes(vec![Ok(0), Ok(0)], &[0]));
}
