//! The timeline in Chrome's trace event format. Rows are its processes, and lanes its threads.

use std::collections::HashMap;
use std::fmt::Write;

use serde_json::{Value, json};

use super::Row;
use super::layout::{Bar, Layout};
use super::timeline::Outcome;
use crate::stats::nanoseconds;

pub fn trace(Layout { statistics, bars, .. }: &Layout) -> String {
    // One at a time, since a tree of them all would take many times the memory of its text.
    let mut events = String::new();
    let mut emit = |event: Value| {
        let comma = if events.is_empty() { "" } else { "," };
        let _ = write!(events, "{comma}\n{event}");
    };
    for (row, pid) in statistics.rows.iter().zip(1..) {
        emit(json!({"ph": "M", "name": "process_name", "pid": pid, "args": {"name": title(row)}}));
        emit(
            json!({"ph": "M", "name": "process_sort_index", "pid": pid, "args": {"sort_index": pid}}),
        );
    }
    let mut threads = HashMap::new();
    for Bar { span, row, lane, critical, timing, failure } in bars {
        // As on Linux, no thread has the number of another, or of another's process.
        let next = statistics.rows.len() + threads.len() + 1;
        let (pid, tid) = (row + 1, *threads.entry((row, lane)).or_insert(next));
        let slice = |name: &str, category: &str, start: u64, length: u64, args: Value| {
            let (ts, dur) = (start as f64 / 1e3, length as f64 / 1e3);
            json!({"ph": "X", "name": name, "cat": category, "pid": pid, "tid": tid, "ts": ts, "dur": dur, "args": args})
        };
        let outcome = match span.outcome {
            Outcome::Ok => "ok",
            Outcome::Failed => "failed",
            Outcome::Cancelled => "cancelled",
            Outcome::Unfinished => "unfinished",
        };
        let mut args = json!({"outcome": outcome, "critical": critical});
        if let Some(index) = span.index {
            args["index"] = index.into();
        }
        if let Some(failure) = failure {
            args["error"] = failure.as_str().into();
        }
        if let Some(timing) = timing {
            args["queueing_ns"] = nanoseconds(timing.queueing).into();
            args["instantiating_ns"] = nanoseconds(timing.instantiating).into();
            args["running_ns"] = nanoseconds(timing.running).into();
            args["waiting_ns"] = nanoseconds(timing.waiting).into();
        }
        let Row { name, kind, .. } = &statistics.rows[*row];
        emit(slice(name, kind.name(), span.start, span.end - span.start, args));
    }
    let other = json!({"notes": statistics.caveats(), "statistics": statistics});
    format!("{{\"traceEvents\":[{events}\n],\"displayTimeUnit\":\"ns\",\"otherData\":{other}}}\n")
}

fn title(Row { kind, name, circuit, guest, .. }: &Row) -> String {
    let guest = guest.as_ref().map(|guest| format!("[{guest}] ")).unwrap_or_default();
    let circuit = circuit.as_ref().map(|circuit| format!("{circuit}: ")).unwrap_or_default();
    format!("{guest}{circuit}{} {name}", kind.name())
}
