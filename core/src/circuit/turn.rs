//! One run of one gate: what it can read, and what it has loaded.

use smallvec::SmallVec;

use super::graph::Graph;
use super::load::Content;
use super::round::Round;
use super::{Completion, Latch, Load, Zombie};
use crate::{BoxError, Error};

/// Why a gate runs.
pub(super) enum Trigger {
    Inputs,
    /// A future that it loaded has ended.
    Settled,
    Error {
        error: Error,
        latch: Option<usize>,
    },
    Complete(Completion),
    Zombie(Zombie),
}

/// A gate's body, or all of a circuit's in one, with the state that they share.
#[cfg(not(target_family = "wasm"))]
pub(super) type BoxFn<S> = Box<dyn FnMut(&mut Turn<'_>, &mut S) -> Result<(), BoxError> + Send>;
#[cfg(target_family = "wasm")]
pub(super) type BoxFn<S> = Box<dyn FnMut(&mut Turn<'_>, &mut S) -> Result<(), BoxError>>;

pub(super) type Loads = SmallVec<[(usize, Content); 2]>;

/// A running gate's view of its circuit. The macro and the builder both drive it.
pub struct Turn<'a> {
    pub(super) graph: &'a Graph,
    pub(super) round: &'a mut Round,
    pub(super) gate: usize,
    pub(super) trigger: Trigger,
    pub(super) loads: &'a mut Loads,
}

impl Turn<'_> {
    /// The index of the gate to run.
    #[inline]
    pub fn gate(&self) -> usize {
        self.gate
    }

    /// The value of a latch that this gate alone reads.
    pub fn take<T: 'static>(&mut self, latch: usize) -> T {
        self.round.take(latch)
    }

    /// The value of a latch that other gates may read too.
    pub fn share<T: Clone + 'static>(&mut self, latch: usize) -> T {
        self.round.share(latch)
    }

    /// Names an output.
    pub fn latch<T>(&self, index: usize) -> Latch<T> {
        Latch::new(0, index)
    }

    /// Loads an output. It takes effect when the gate returns.
    #[inline]
    pub fn load<T, How>(&mut self, latch: Latch<T>, with: impl Load<T, How>) {
        self.loads.push((latch.id.index, with.into_content()));
    }

    /// The input of the `error` gate.
    pub fn error(&mut self) -> Error {
        match &self.trigger {
            Trigger::Error { error, .. } => error.clone(),
            _ => unreachable!("only the error gate asks for an error"),
        }
    }

    /// The input of the `complete` gate.
    pub fn complete(&mut self) -> Completion {
        match std::mem::replace(&mut self.trigger, Trigger::Inputs) {
            Trigger::Complete(completion) => completion,
            _ => unreachable!("only the complete gate asks for a completion"),
        }
    }

    /// The input of the `zombie` gate.
    pub fn zombie(&mut self) -> Zombie {
        match std::mem::replace(&mut self.trigger, Trigger::Inputs) {
            Trigger::Zombie(zombie) => zombie,
            _ => unreachable!("only the zombie gate asks for a zombie"),
        }
    }
}

/// What the body of a `#[circuit]` gate can evaluate to.
#[diagnostic::on_unimplemented(
    message = "a gate gives `()` or `Result<(), _>`, not `{Self}`",
    note = "to pass a value on, load an output: `latch << value`"
)]
pub trait GateOutput {
    /// Whether the gate failed.
    fn into_result(self) -> Result<(), BoxError>;
}

impl GateOutput for () {
    fn into_result(self) -> Result<(), BoxError> {
        Ok(())
    }
}

impl<E: Into<BoxError>> GateOutput for Result<(), E> {
    fn into_result(self) -> Result<(), BoxError> {
        self.map_err(Into::into)
    }
}

/// Stable Rust can name `!`, the type of a body that ends in `panic!()`, only as a return type.
pub trait Returns {
    type Output;
}

impl<T> Returns for fn() -> T {
    type Output = T;
}

#[diagnostic::do_not_recommend]
impl GateOutput for <fn() -> ! as Returns>::Output {
    fn into_result(self) -> Result<(), BoxError> {
        self
    }
}
