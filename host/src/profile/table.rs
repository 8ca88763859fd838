//! Statistics as text.

use std::fmt;

use isolatch_core::unstable::text::Escaped;

use super::{Phases, Statistics};
use crate::stats::Summary;

const HEADINGS: [&str; 10] =
    ["name", "count", "failed", "cancelled", "total", "min", "p50", "p90", "p99", "max"];

impl fmt::Display for Statistics {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut lines = vec![HEADINGS.map(String::from)];
        for row in &self.rows {
            let indent = if row.circuit.is_some() { "  " } else { "" };
            // The guest comes first, so that it cannot pass a row off as the host's.
            let guest = row.guest.as_ref().filter(|_| row.circuit.is_none());
            let guest = guest.map(|guest| format!("[{guest}] ")).unwrap_or_default();
            let label = format!("{indent}{guest}{} {}", row.kind.name(), row.name);
            lines.push(cells(&label, [row.failed, row.cancelled], &row.time));
            if let Some(Phases { queueing, instantiating, running, waiting }) = &row.phases {
                lines.push(cells("  queueing", [0, 0], queueing));
                lines.push(cells("  instantiating", [0, 0], instantiating));
                lines.push(cells("  running", [0, 0], running));
                lines.push(cells("  waiting", [0, 0], waiting));
            }
        }
        let widths: [usize; HEADINGS.len()] = std::array::from_fn(|column| {
            lines.iter().map(|line| line[column].chars().count()).max().unwrap_or(0)
        });
        for (number, [label, figures @ ..]) in lines.iter().enumerate() {
            let (start, width) = (if number == 0 { "" } else { "\n" }, widths[0]);
            write!(f, "{start}{label:width$}")?;
            for (figure, width) in figures.iter().zip(&widths[1..]) {
                write!(f, "  {figure:>width$}")?;
            }
        }
        self.caveats().iter().try_for_each(|caveat| write!(f, "\nnote: {caveat}"))
    }
}

fn cells(label: &str, mishaps: [u64; 2], time: &Summary) -> [String; HEADINGS.len()] {
    let [failed, cancelled] = mishaps.map(|n| if n == 0 { String::new() } else { n.to_string() });
    let [total, min, p50, p90, p99, max] =
        [time.total, time.min, time.p50, time.p90, time.p99, time.max]
            .map(|it| format!("{it:.1?}"));
    let (label, count) = (Escaped(label).to_string(), time.count.to_string());
    [label, count, failed, cancelled, total, min, p50, p90, p99, max]
}
