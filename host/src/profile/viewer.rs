//! Puts a profile and the code that shows it into one page.

use serde::Serialize;

use super::Statistics;
use super::graph::Graph;
use super::layout::{Bar, Layout};
use crate::stats::nanoseconds;

const PAGE: &str = include_str!("viewer/page.html");
const STYLE: &str = include_str!("viewer/style.css");
const SCRIPT: &str = concat!(
    include_str!("viewer/profile.js"),
    include_str!("viewer/graph.js"),
    include_str!("viewer/timeline.js"),
    include_str!("viewer/table.js"),
    include_str!("viewer/main.js"),
);

/// `Packed` in profile.js.
#[derive(Serialize)]
struct Packed<'a> {
    statistics: &'a Statistics,
    notes: Vec<String>,
    graphs: &'a [(usize, Graph)],
    bars: Vec<PackedBar<'a>>,
}

/// Without the names of its fields, which would be most of the page.
type PackedBar<'a> =
    (usize, usize, Option<u32>, u64, u64, u8, u8, Option<u32>, Option<[u64; 4]>, Option<&'a str>);

pub fn page(Layout { statistics, bars, graphs }: &Layout) -> String {
    let bars = bars.iter().map(pack).collect();
    let packed = Packed { statistics, notes: statistics.caveats(), graphs, bars };
    let json = serde_json::to_string(&packed).expect("it has no maps and no floats");
    // Only `<` can end a script element or begin a comment in it. The profile goes in last, so
    // that nothing in it is taken for a marker.
    PAGE.replace("/*STYLE*/", STYLE)
        .replace("/*SCRIPT*/", SCRIPT)
        .replace("/*PROFILE*/", &json.replace('<', "\\u003c"))
}

fn pack(Bar { span, row, lane, critical, timing, failure }: &Bar) -> PackedBar<'_> {
    let phases =
        timing.map(|it| [it.queueing, it.instantiating, it.running, it.waiting].map(nanoseconds));
    let (length, outcome, critical) =
        (span.end - span.start, span.outcome as u8, (*critical).into());
    let failure = failure.as_deref();
    (*row, *lane, span.parent, span.start, length, outcome, critical, span.index, phases, failure)
}
