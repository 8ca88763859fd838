//! Cuts a circuit's diagram down to what can be drawn. A guest's may be huge, or no graph at all.

use std::collections::{BTreeSet, HashMap};

use isolatch_core::observe::Diagram;
use isolatch_core::unstable::text::cut;
use serde::{Deserialize, Serialize};

use super::catalogue::unindexed;

const NODES: usize = 200;
const EDGES: usize = 1_000;

/// It has the serialised form of a [`Diagram`].
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Graph {
    /// Each with its shape and its name.
    nodes: Vec<(String, String)>,
    edges: BTreeSet<(usize, usize)>,
    /// Whether anything was left out.
    #[serde(default)]
    partial: bool,
}

impl Graph {
    /// A fan-out's latches become one, as in the statistics.
    pub fn of(diagram: &Diagram) -> Option<Self> {
        let whole: Self = serde_json::from_slice(&serde_json::to_vec(diagram).ok()?).ok()?;
        let (mut graph, mut fan_outs) = (Self::default(), HashMap::new());
        let mut numbers = Vec::new();
        for (shape, name) in &whole.nodes {
            numbers.push(match unindexed(name) {
                (stem, Some(_)) if shape == "latch" => {
                    *fan_outs.entry(stem).or_insert_with(|| graph.add(shape, &format!("{stem}[]")))
                }
                _ => graph.add(shape, name),
            });
        }
        for &(from, to) in &whole.edges {
            let [from, to] = [from, to].map(|node| numbers.get(node).copied().flatten());
            match from.zip(to).filter(|_| graph.edges.len() < EDGES) {
                Some(edge) => _ = graph.edges.insert(edge),
                None => graph.partial = true,
            }
        }
        Some(graph)
    }

    fn add(&mut self, shape: &str, name: &str) -> Option<usize> {
        if self.nodes.len() == NODES {
            self.partial = true;
            return None;
        }
        self.nodes.push((shape.to_owned(), cut(format_args!("{name}"))));
        Some(self.nodes.len() - 1)
    }
}
