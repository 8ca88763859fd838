//! Circuits whose shape is decided at run time.

use std::borrow::Cow;
use std::fmt;
use std::marker::PhantomData;
use std::sync::atomic::{AtomicU64, Ordering};

use super::graph::{Graph, Indices, NEXT, RESULT, Role};
use super::load::Content;
use super::run::Wiring;
use super::turn::{BoxFn, Trigger, Turn};
use super::{Circuit, Completion, Inputs, Latch, Latches, Load, Name, Zombie};
use crate::error::RawError;
use crate::observe::{Describe, describe_debug, describe_plainly};
use crate::{BoxError, Error, ErrorKind, Frame, MaybeSend, Result, err};

/// Puts together a circuit with a result of type `T`, whose gates share a state `S`.
///
/// ```
/// use isolatch_core::Circuit;
///
/// let mut circuit = Circuit::builder("total length");
/// let result = circuit.result();
/// let lengths = circuit.fan_out("length", ["one", "three"], |word| async move { word.len() });
/// circuit.gate("sum", lengths, result, move |gate, lengths: Vec<usize>| {
///     gate.load(result, lengths.iter().sum::<usize>());
///     Ok(())
/// });
///
/// # use futures::FutureExt;
/// # async {
/// let total: usize = circuit.build()?.await?;
/// assert_eq!(total, 8);
/// # isolatch_core::Result::<()>::Ok(()) }.now_or_never().unwrap().unwrap();
/// ```
#[must_use = "a builder does nothing until it is built"]
pub struct Builder<T, S = ()> {
    name: Name,
    id: u64,
    graph: Graph,
    describers: Vec<Describe>,
    bodies: Vec<BoxFn<S>>,
    state: S,
    /// The first gate that named another builder's latch.
    stray: Option<Name>,
    result: PhantomData<fn() -> T>,
}

impl<T: MaybeSend + 'static, S: MaybeSend + 'static> Builder<T, S> {
    pub(super) fn new(name: Name, state: S) -> Self {
        static NEXT_ID: AtomicU64 = AtomicU64::new(1);
        let id = NEXT_ID.fetch_add(1, Ordering::Relaxed);
        let (graph, bodies) = (Graph::new(), Vec::new());
        let describers: Vec<Describe> = vec![describe_plainly::<T>, describe_plainly::<()>];
        Self { name, id, graph, describers, bodies, state, stray: None, result: PhantomData }
    }

    /// Adds a latch. Its name is for messages only.
    pub fn latch<U>(&mut self, name: impl Into<Cow<'static, str>>) -> Latch<U> {
        self.describers.push(describe_plainly::<U>);
        Latch::new(self.id, self.graph.add_latch(name.into()))
    }

    /// Has events show a latch's values with `Debug`. Otherwise they show integers and strings, and
    /// only the name of any other type.
    pub fn show<U: fmt::Debug + 'static>(&mut self, latch: Latch<U>) {
        if latch.id.circuit == self.id {
            self.describers[latch.id.index] = describe_debug::<U>;
        }
    }

    /// The latch that completes the circuit.
    pub fn result(&self) -> Latch<T> {
        Latch::new(self.id, RESULT)
    }

    /// The latch that starts a new round.
    pub fn next(&self) -> Latch<()> {
        Latch::new(self.id, NEXT)
    }

    /// Adds a gate, which runs once all `inputs` have values and may load any of `outputs`.
    ///
    /// A `Vec` of latches as an input gathers their values, in order.
    pub fn gate<I, F>(
        &mut self,
        name: impl Into<Cow<'static, str>>,
        inputs: I,
        outputs: impl Latches,
        mut body: F,
    ) where
        I: Inputs + MaybeSend + 'static,
        F: FnMut(&mut Gate<'_, '_, S>, I::Values) -> Result<(), BoxError> + MaybeSend + 'static,
    {
        self.wire(name.into(), Role::Plain, &inputs, &outputs);
        self.push(move |gate| {
            let values = inputs.read(gate.turn);
            body(gate, values)
        });
    }

    /// Adds a latch for each item, named `name[0]` and so on, and a gate with no inputs that loads
    /// each with what `load` makes of its item.
    pub fn fan_out<U, I, L, How>(
        &mut self,
        name: impl Into<Cow<'static, str>>,
        items: impl IntoIterator<Item = I>,
        load: impl FnMut(I) -> L + MaybeSend + 'static,
    ) -> Vec<Latch<U>>
    where
        U: 'static,
        I: Clone + MaybeSend + 'static,
        L: Load<U, How>,
    {
        self.add_fan_out(name.into(), None, items.into_iter().collect(), load)
    }

    /// Like [`fan_out`](Self::fan_out), with at most `limit` of the latches waiting for their futures.
    ///
    /// The gate loads that many, and runs again to load the next each time that one gets its value or
    /// its error. So `load` is called for an item only when its turn has come, and not at all if the
    /// round ends first. A future that the `error` gate loads does not count against the limit.
    ///
    /// A `limit` of 0 counts as 1.
    pub fn fan_out_bounded<U, I, L, How>(
        &mut self,
        name: impl Into<Cow<'static, str>>,
        limit: usize,
        items: impl IntoIterator<Item = I>,
        load: impl FnMut(I) -> L + MaybeSend + 'static,
    ) -> Vec<Latch<U>>
    where
        U: 'static,
        I: Clone + MaybeSend + 'static,
        L: Load<U, How>,
    {
        self.add_fan_out(name.into(), Some(limit.max(1)), items.into_iter().collect(), load)
    }

    fn add_fan_out<U: 'static, I: Clone + MaybeSend + 'static, L: Load<U, How>, How>(
        &mut self,
        name: Name,
        limit: Option<usize>,
        items: Vec<I>,
        mut load: impl FnMut(I) -> L + MaybeSend + 'static,
    ) -> Vec<Latch<U>> {
        let (first, mut next) = (self.graph.latches.len(), 0);
        let latches: Vec<_> =
            (0..items.len()).map(|i| self.latch(format!("{name}[{i}]"))).collect();
        self.gate(name, (), &latches, move |gate, ()| {
            let mut room = 1;
            if let Trigger::Inputs = gate.turn.trigger {
                (next, room) = (0, limit.unwrap_or(usize::MAX));
            }
            while let Some(item) = items.get(next).filter(|_| room > 0) {
                let latch = first + next;
                next += 1;
                let content = load(item.clone()).into_content();
                room -= usize::from(matches!(content, Content::Future(_)));
                gate.turn.loads.push((latch, content));
            }
            Ok(())
        });
        self.graph.gates.last_mut().expect("it was just added").reruns = limit.is_some();
        latches
    }

    /// Adds the `error` gate, which may load any of `outputs` that is empty, the failed latch among
    /// them. Returning an error fails the circuit.
    pub fn on_error<F>(&mut self, outputs: impl Latches, mut body: F)
    where
        F: FnMut(&mut Gate<'_, '_, S>, Error) -> Result<(), BoxError> + MaybeSend + 'static,
    {
        self.wire("error".into(), Role::Error, &(), &outputs);
        self.push(move |gate| {
            let error = gate.turn.error();
            body(gate, error)
        });
    }

    /// Adds the `complete` gate, which runs exactly once, however the circuit ends.
    pub fn on_complete(&mut self, mut body: impl FnMut(&mut S, Completion) + MaybeSend + 'static) {
        self.wire("complete".into(), Role::Complete, &(), &());
        self.push(move |gate| {
            body(gate.state, gate.turn.complete());
            Ok(())
        });
    }

    /// Adds the `zombie` gate, which keeps futures running past their round and is told how each
    /// one ends.
    pub fn on_zombie(&mut self, mut body: impl FnMut(&mut S, Zombie) + MaybeSend + 'static) {
        self.wire("zombie".into(), Role::Zombie, &(), &());
        self.push(move |gate| {
            body(gate.state, gate.turn.zombie());
            Ok(())
        });
    }

    /// Checks the structure and gives the circuit.
    ///
    /// # Errors
    ///
    /// [`Invalid`](ErrorKind::Invalid) for an input that no gate writes, an output that no gate
    /// reads, a cycle, no gate that writes `result`, or a latch of another builder.
    pub fn build(self) -> Result<Circuit<T>> {
        let Self { name, graph, describers, mut bodies, mut state, stray, .. } = self;
        let checked = match stray {
            Some(gate) => Err(format!("gate `{gate}` uses a latch of another circuit")),
            None => graph.check(),
        };
        if let Err(defect) = checked {
            let frame = Frame::Circuit { name: name.into_owned(), gate: None, latch: None };
            return Err(Error::new(ErrorKind::Invalid, defect).within(frame));
        }
        let wiring = Wiring::Built(Box::new((graph, describers)));
        Ok(Circuit::new(name, wiring, move |turn| bodies[turn.gate](turn, &mut state)))
    }

    fn wire(&mut self, name: Name, role: Role, inputs: &impl Latches, outputs: &impl Latches) {
        let (inputs, outputs) = (self.indices(&name, inputs), self.indices(&name, outputs));
        self.graph.add_gate(name, role, inputs, outputs);
    }

    fn indices(&mut self, gate: &Name, latches: &impl Latches) -> Indices {
        let mut indices = Indices::new();
        latches.visit(&mut |latch| {
            if latch.circuit == self.id {
                indices.push(latch.index);
            } else {
                self.stray.get_or_insert_with(|| gate.clone());
            }
        });
        indices
    }

    fn push(
        &mut self,
        mut body: impl FnMut(&mut Gate<'_, '_, S>) -> Result<(), BoxError> + MaybeSend + 'static,
    ) {
        let circuit = self.id;
        self.bodies.push(Box::new(move |turn, state| {
            let mut gate = Gate { turn, state, circuit, strayed: false };
            body(&mut gate)?;
            if gate.strayed {
                return Err(
                    err!(Invalid, "the gate loaded a latch that is not among its outputs").into()
                );
            }
            Ok(())
        }));
    }
}

impl<T, S> fmt::Debug for Builder<T, S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Builder").field("name", &self.name).finish_non_exhaustive()
    }
}

/// A running gate of a circuit that a [`Builder`] made.
pub struct Gate<'a, 'turn, S = ()> {
    turn: &'a mut Turn<'turn>,
    state: &'a mut S,
    circuit: u64,
    strayed: bool,
}

impl<S> Gate<'_, '_, S> {
    /// Loads an output, as `<<` does in the macro. Any other latch fails the gate.
    pub fn load<T, How>(&mut self, latch: Latch<T>, with: impl Load<T, How>) {
        let outputs = &self.turn.graph.gates[self.turn.gate].outputs;
        if latch.id.circuit == self.circuit && outputs.binary_search(&latch.id.index).is_ok() {
            self.turn.load(latch, with);
        } else {
            self.strayed = true;
        }
    }

    /// The state that was given to [`Circuit::builder_with`].
    pub fn state(&mut self) -> &mut S {
        self.state
    }

    /// In the `error` gate, the position in `latches` of the one that failed.
    pub fn failed<T>(&self, latches: &[Latch<T>]) -> Option<usize> {
        let Trigger::Error { latch: Some(index), .. } = self.turn.trigger else { return None };
        let failed = Latch::new(self.circuit, index);
        // A fan-out's latches are in a row, and may be too many to search at each failure.
        let guess = index.checked_sub(latches.first()?.id.index);
        let guess = guess.filter(|&guess| latches.get(guess) == Some(&failed));
        guess.or_else(|| latches.iter().position(|&latch| latch == failed))
    }
}

impl<S> fmt::Debug for Gate<'_, '_, S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let name = &self.turn.graph.gates[self.turn.gate].name;
        f.debug_struct("Gate").field("name", name).finish_non_exhaustive()
    }
}
