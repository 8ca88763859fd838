//! A circuit's structure, and the checks that it must pass.

use std::collections::HashMap;

use smallvec::SmallVec;

use super::Name;
use crate::observe::{Diagram, Shape};
use crate::text::listing;

/// Every circuit has these two latches, at these indices.
pub(super) const RESULT: usize = 0;
pub(super) const NEXT: usize = 1;

pub(super) type Indices = SmallVec<[usize; 2]>;

/// What makes a gate run.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Role {
    /// All of its inputs have values.
    Plain,
    /// Something failed.
    Error,
    /// The circuit ended.
    Complete,
    /// A future outlived its round.
    Zombie,
}

/// Which gates read and write which latches.
pub struct Graph {
    pub(super) latches: Vec<LatchSpec>,
    pub(super) gates: Vec<GateSpec>,
    pub(super) error_gate: Option<usize>,
    pub(super) complete_gate: Option<usize>,
    pub(super) zombie_gate: Option<usize>,
}

pub(super) struct LatchSpec {
    pub name: Name,
    pub readers: Indices,
}

pub(super) struct GateSpec {
    pub name: Name,
    pub role: Role,
    pub inputs: Indices,
    /// Sorted.
    pub outputs: Indices,
    /// Whether it runs again each time that a future which it loaded has ended.
    pub reruns: bool,
}

impl Graph {
    /// The graph that the macro describes. Its latches follow `result` and `next`.
    pub fn of(
        latches: &[&'static str],
        gates: &[(&'static str, Role, &[usize], &[usize])],
    ) -> Self {
        let mut graph = Self::new();
        for &name in latches {
            graph.add_latch(name.into());
        }
        for &(name, role, inputs, outputs) in gates {
            graph.add_gate(name.into(), role, inputs.into(), outputs.into());
        }
        graph
    }

    pub(super) fn new() -> Self {
        let latch = |name: &'static str| LatchSpec { name: name.into(), readers: Indices::new() };
        Self {
            latches: vec![latch("result"), latch("next")],
            gates: Vec::new(),
            error_gate: None,
            complete_gate: None,
            zombie_gate: None,
        }
    }

    pub(super) fn diagram(&self, name: &str) -> Diagram {
        let (mut diagram, mut nodes) = (Diagram::new(name), HashMap::new());
        for GateSpec { name, inputs, outputs, .. } in &self.gates {
            let gate = diagram.add(Shape::Gate, name);
            for (position, &latch) in inputs.iter().chain(outputs).enumerate() {
                let add = || diagram.add(Shape::Latch, &self.latches[latch].name);
                let latch = *nodes.entry(latch).or_insert_with(add);
                let (from, to) =
                    if position < inputs.len() { (latch, gate) } else { (gate, latch) };
                diagram.connect(from, to);
            }
        }
        diagram
    }

    pub(super) fn add_latch(&mut self, name: Name) -> usize {
        push(&mut self.latches, LatchSpec { name, readers: Indices::new() });
        self.latches.len() - 1
    }

    pub(super) fn add_gate(
        &mut self,
        name: Name,
        role: Role,
        inputs: Indices,
        mut outputs: Indices,
    ) {
        let gate = self.gates.len();
        match role {
            Role::Plain => inputs.iter().for_each(|&latch| self.latches[latch].readers.push(gate)),
            Role::Error => self.error_gate = Some(gate),
            Role::Complete => self.complete_gate = Some(gate),
            Role::Zombie => self.zombie_gate = Some(gate),
        }
        outputs.sort_unstable();
        push(&mut self.gates, GateSpec { name, role, inputs, outputs, reruns: false });
    }

    /// Describes the first defect, if there is one.
    pub(super) fn check(&self) -> Result<(), String> {
        let mut writers = vec![0_usize; self.latches.len()];
        for (index, gate) in self.gates.iter().enumerate() {
            let special = [self.error_gate, self.complete_gate, self.zombie_gate];
            if gate.role != Role::Plain && !special.contains(&Some(index)) {
                return Err(format!("there is more than one `{}` gate", gate.name));
            }
            gate.outputs.iter().for_each(|&latch| writers[latch] += 1);
        }
        for (index, LatchSpec { name, readers }) in self.latches.iter().enumerate() {
            let reader = readers.first().map(|&gate| &self.gates[gate].name);
            match (index, reader, writers[index]) {
                (RESULT | NEXT, Some(gate), _) => {
                    return Err(format!("gate `{gate}` reads `{name}`, which ends the round"));
                }
                (RESULT, _, 0) => return Err("no gate writes `result`".to_owned()),
                (RESULT | NEXT, None, _) | (_, None, 0) | (_, Some(_), 1..) => {}
                (_, Some(gate), 0) => {
                    return Err(format!(
                        "gate `{gate}` reads latch `{name}`, which no gate writes"
                    ));
                }
                (_, None, 1..) => return Err(format!("no gate reads latch `{name}`")),
            }
        }
        self.check_acyclic(writers)
    }

    /// Peels off gates whose inputs have no writer left. Only a cycle can stop that.
    fn check_acyclic(&self, mut writers: Vec<usize>) -> Result<(), String> {
        let mut blocked: Vec<_> = self.gates.iter().map(|gate| gate.inputs.len()).collect();
        let mut free: Vec<_> = (0..blocked.len()).filter(|&gate| blocked[gate] == 0).collect();
        while let Some(gate) = free.pop() {
            for &latch in &self.gates[gate].outputs {
                writers[latch] -= 1;
                if writers[latch] > 0 {
                    continue;
                }
                for &reader in &self.latches[latch].readers {
                    blocked[reader] -= 1;
                    if blocked[reader] == 0 {
                        free.push(reader);
                    }
                }
            }
        }
        let stuck = |latch: &usize| writers[*latch] > 0;
        let Some(start) = (0..writers.len()).find(stuck) else { return Ok(()) };

        // Each stuck latch is fed by another, so walking upstream must come round.
        let mut upstream = vec![start; writers.len()];
        for gate in &self.gates {
            if let Some(input) = gate.inputs.iter().copied().find(stuck) {
                gate.outputs.iter().for_each(|&output| upstream[output] = input);
            }
        }
        let entry = (0..writers.len()).fold(start, |latch, _| upstream[latch]);
        let cycle = std::iter::successors(Some(entry), |&latch| {
            Some(upstream[latch]).filter(|&latch| latch != entry)
        });
        let names = listing(cycle.map(|latch| &self.latches[latch].name));
        Err(format!("there is a cycle through {names}: to loop, load `next`"))
    }
}

/// Natively, room that is never written costs nothing, and each copy of a long list takes fresh
/// pages. So such a list grows fourfold. In a guest, all room counts against its limit.
fn push<T>(list: &mut Vec<T>, item: T) {
    const LONG: usize = 4096;
    if cfg!(not(target_family = "wasm")) && list.len() >= LONG && list.len() == list.capacity() {
        list.reserve(3 * list.len());
    }
    list.push(item);
}
