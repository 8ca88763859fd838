//! The lists of latches that gates read and write.

use super::latch::{Latch, LatchId};
use super::turn::Turn;

/// Any number of latches: `()`, a [`Latch`], or a tuple or `Vec` of these.
pub trait Latches: Sealed {}

impl<L: Sealed> Latches for L {}

pub trait Sealed {
    fn visit(&self, visitor: &mut impl FnMut(LatchId));
}

/// [`Latches`] that a gate can read. Their values arrive in the same shape.
pub trait Inputs: Latches {
    /// What the gate is given.
    type Values;

    #[doc(hidden)]
    fn read(&self, turn: &mut Turn<'_>) -> Self::Values;
}

impl<T> Sealed for Latch<T> {
    fn visit(&self, visitor: &mut impl FnMut(LatchId)) {
        visitor(self.id);
    }
}

impl<T: Clone + 'static> Inputs for Latch<T> {
    type Values = T;

    fn read(&self, turn: &mut Turn<'_>) -> T {
        turn.share(self.id.index)
    }
}

impl<L: Sealed> Sealed for Vec<L> {
    fn visit(&self, visitor: &mut impl FnMut(LatchId)) {
        self.iter().for_each(|latches| latches.visit(visitor));
    }
}

impl<L: Inputs> Inputs for Vec<L> {
    type Values = Vec<L::Values>;

    fn read(&self, turn: &mut Turn<'_>) -> Self::Values {
        self.iter().map(|latches| latches.read(turn)).collect()
    }
}

impl<L: Sealed> Sealed for &L {
    fn visit(&self, visitor: &mut impl FnMut(LatchId)) {
        L::visit(self, visitor);
    }
}

impl Sealed for () {
    fn visit(&self, _: &mut impl FnMut(LatchId)) {}
}

impl Inputs for () {
    type Values = ();

    fn read(&self, _: &mut Turn<'_>) {}
}

macro_rules! tuples {
    () => {};
    ($first:ident: $First:ident $(, $rest:ident: $Rest:ident)*) => {
        impl<$First: Sealed, $($Rest: Sealed),*> Sealed for ($First, $($Rest),*) {
            fn visit(&self, visitor: &mut impl FnMut(LatchId)) {
                let ($first, $($rest),*) = self;
                $first.visit(visitor);
                $($rest.visit(visitor);)*
            }
        }

        impl<$First: Inputs, $($Rest: Inputs),*> Inputs for ($First, $($Rest),*) {
            type Values = ($First::Values, $($Rest::Values),*);

            fn read(&self, turn: &mut Turn<'_>) -> Self::Values {
                let ($first, $($rest),*) = self;
                ($first.read(turn), $($rest.read(turn)),*)
            }
        }

        tuples!($($rest: $Rest),*);
    };
}

tuples!(a: A, b: B, c: C, d: D, e: E, f: F, g: G, h: H);
