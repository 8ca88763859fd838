//! The shape of a circuit or of a step, for drawing.

use std::fmt::Write;

use serde::{Deserialize, Serialize};

use crate::text::Escaped;

/// The graph of a circuit or a step. Arrows point the way that values flow.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Diagram {
    name: String,
    nodes: Vec<(Shape, String)>,
    edges: Vec<(usize, usize)>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Shape {
    Gate,
    Latch,
    Step,
}

impl Diagram {
    pub(crate) fn new(name: &str) -> Self {
        Self { name: name.to_owned(), nodes: Vec::new(), edges: Vec::new() }
    }

    pub(crate) fn connect(&mut self, from: usize, to: usize) {
        self.edges.push((from, to));
    }

    /// Whether each edge joins two nodes, which one from elsewhere need not.
    pub(super) fn is_sound(&self) -> bool {
        self.edges.iter().all(|&(from, to)| from.max(to) < self.nodes.len())
    }

    pub(crate) fn add(&mut self, shape: Shape, label: &str) -> usize {
        self.nodes.push((shape, label.to_owned()));
        self.nodes.len() - 1
    }

    /// A Mermaid flowchart. Gates and steps are boxes, and latches are rounded.
    pub fn mermaid(&self) -> String {
        let mut text = "flowchart LR\n".to_owned();
        for (number, (shape, label)) in self.nodes.iter().enumerate() {
            let quote = |c: char| {
                if c.is_alphanumeric() || " _-.,".contains(c) {
                    c.to_string()
                } else {
                    format!("#{};", u32::from(c))
                }
            };
            let label: String = Escaped(label).to_string().chars().map(quote).collect();
            let (open, close) = if *shape == Shape::Latch { ("([", "])") } else { ("[", "]") };
            let _ = writeln!(text, "    n{number}{open}\"{label:1}\"{close}");
        }
        self.edges.iter().fold(text, |text, (from, to)| text + &format!("    n{from} --> n{to}\n"))
    }

    /// The same for Graphviz.
    pub fn dot(&self) -> String {
        let quote = |name: &str| {
            Escaped(name)
                .to_string()
                .replace('\\', "\\\\")
                .replace('"', "\\\"")
                .replace('&', "&amp;")
        };
        let mut text = format!("digraph \"{}\" {{\n    rankdir=LR;\n", quote(&self.name));
        for (number, (shape, label)) in self.nodes.iter().enumerate() {
            let shape = if *shape == Shape::Latch { "ellipse" } else { "box" };
            let _ = writeln!(text, "    n{number} [shape={shape}, label=\"{}\"];", quote(label));
        }
        self.edges.iter().fold(text, |text, (from, to)| text + &format!("    n{from} -> n{to};\n"))
            + "}\n"
    }
}
