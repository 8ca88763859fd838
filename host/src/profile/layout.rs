//! Arranges a timeline for showing: a track for each row, in lanes, with the critical path marked.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap};

use isolatch_core::observe::Timing;

use super::graph::Graph;
use super::recorder::Recording;
use super::timeline::{Outcome, Span};
use super::{Kind, Statistics};
use crate::stats::nanoseconds;

pub struct Layout {
    pub statistics: Statistics,
    pub bars: Vec<Bar>,
    /// Each with its circuit's row.
    pub graphs: Vec<(usize, Graph)>,
}

/// A span in its place.
pub struct Bar {
    pub span: Span,
    pub row: usize,
    /// Bars of one row and lane do not overlap.
    pub lane: usize,
    pub critical: bool,
    pub timing: Option<Timing>,
    pub failure: Option<String>,
}

impl Layout {
    pub fn of(Recording { statistics, order, timeline, graphs }: Recording) -> Self {
        let rows: BTreeMap<_, _> = order.into_iter().zip(0..).collect();
        let bar = |mut span: Span| {
            if span.outcome == Outcome::Unfinished {
                span.end = span.start.max(nanoseconds(statistics.elapsed));
            }
            let row = rows[&span.series];
            Bar { span, row, lane: 0, critical: false, timing: None, failure: None }
        };
        let mut bars: Vec<_> = timeline.spans.into_iter().map(bar).collect();
        for (span, timing) in timeline.timings {
            bars[span as usize].timing = Some(timing);
        }
        for (span, kind, message) in timeline.failures {
            bars[span as usize].failure = Some(format!("{kind}: {message}"));
        }
        let graphs = graphs.into_iter().map(|(series, graph)| (rows[&series], graph)).collect();
        let mut layout = Self { statistics, bars, graphs };
        layout.assign_lanes();
        layout.mark_critical_path();
        layout
    }

    /// Each bar takes the first lane of its row that is free.
    fn assign_lanes(&mut self) {
        let mut bars: Vec<_> = self.bars.iter_mut().collect();
        bars.sort_by_key(|bar| (bar.row, bar.span.start));
        for track in bars.chunk_by_mut(|a, b| a.row == b.row) {
            let (mut busy, mut free) = (BinaryHeap::new(), BinaryHeap::new());
            for bar in track {
                while let Some(&Reverse((end, lane))) = busy.peek()
                    && end <= bar.span.start
                {
                    busy.pop();
                    free.push(Reverse(lane));
                }
                bar.lane = free.pop().map_or(busy.len(), |Reverse(lane)| lane);
                busy.push(Reverse((bar.span.end, bar.lane)));
            }
        }
    }

    /// Within each thing on the path it goes back from the child that ended last, to whichever had
    /// ended last when that one began. A circuit's gates and latches are one such chain, and what
    /// its latches wait for is another.
    fn mark_critical_path(&mut self) {
        let Self { statistics, bars, .. } = self;
        let chain = |bar: &Bar| {
            (bar.span.parent, matches!(statistics.rows[bar.row].kind, Kind::Gate | Kind::Latch))
        };
        let mut order: Vec<_> = bars.iter().map(chain).zip(0..).collect();
        // Parents come before their children, so each is settled before it is asked.
        order.sort_by_key(|&(chain, id): &(_, usize)| (chain, Reverse((bars[id].span.end, id))));
        for siblings in order.chunk_by(|a, b| a.0 == b.0) {
            let parent = siblings[0].0.0.map(|parent| &bars[parent as usize]);
            if parent.is_some_and(|parent| !parent.critical) {
                continue;
            }
            // What was dropped held nothing up, unless its parent was dropped while waiting for it.
            let was_cut_short =
                |bar: &Bar| !matches!(bar.span.outcome, Outcome::Ok | Outcome::Failed);
            let (takes_any, mut before) = (parent.is_none_or(was_cut_short), u64::MAX);
            for &(_, id) in siblings {
                let bar = &mut bars[id];
                if bar.span.end <= before && (takes_any || !was_cut_short(bar)) {
                    (bar.critical, before) = (true, bar.span.start);
                }
            }
        }
    }
}
