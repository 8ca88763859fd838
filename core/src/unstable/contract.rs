//! What the two sides of the WIT contract share.
//!
//! The host and the guest SDK each generate their own bindings, which agree in every name. A macro
//! lets both have the one conversion between those types and this crate's.

pub use crate::contract_conversions as conversions;
pub use crate::node::channel::CONFIRM;
#[cfg(target_family = "wasm")]
pub use crate::node::current::install_host;
#[cfg(target_family = "wasm")]
pub use crate::runtime::{Runtime, install};
pub use crate::scope::cancelling;

/// The id that a guest cancels to say that nothing which it still does keeps a worker alive.
pub const REST_BEGINS: u64 = u64::MAX;
/// The id that it cancels to take that back.
pub const REST_ENDS: u64 = u64::MAX - 1;
/// The name under which a guest lists the function that runs after a snapshot is restored.
pub const RESTORED: &str = "$restored";

/// Defines the conversions, given the module that holds the bindings of the `types` interface.
#[doc(hidden)]
#[macro_export]
macro_rules! contract_conversions {
    ($wit:ident) => {
        impl From<$crate::Error> for $wit::Error {
            fn from(mut error: $crate::Error) -> Self {
                use std::mem::take;
                let details = $crate::unstable::RawError::details(&mut error);
                let path = details.path.drain(..).filter_map(|frame| match frame {
                    $crate::Frame::Circuit { name, gate, latch, .. } => {
                        Some($wit::Frame::Circuit($wit::CircuitFrame { name, gate, latch }))
                    }
                    $crate::Frame::Call { guest, function, .. } => {
                        Some($wit::Frame::Call($wit::CallFrame { guest, function }))
                    }
                    $crate::Frame::Method { owner, method, .. } => {
                        Some($wit::Frame::Method($wit::MethodFrame { owner, method }))
                    }
                    $crate::Frame::Step { name, .. } => Some($wit::Frame::Step(name)),
                    _ => None,
                });
                Self {
                    kind: details.kind.name().to_owned(),
                    path: path.collect(),
                    message: take(&mut details.message),
                    value: details.value.take().map(Into::into),
                    location: (details.location.take())
                        .map(|at| $wit::Location { line: at.line, file: at.file }),
                    backtrace: take(&mut details.backtrace),
                    output: take(&mut details.output),
                    may_have_run: details.may_have_run,
                }
            }
        }

        impl From<$wit::Error> for $crate::Error {
            fn from(wire: $wit::Error) -> Self {
                use $crate::unstable::new;
                let mut error = Self::new(new::error_kind(&wire.kind), wire.message);
                let details = $crate::unstable::RawError::details(&mut error);
                details.path.extend(wire.path.into_iter().map(|frame| match frame {
                    $wit::Frame::Circuit(at) => new::circuit_frame(at.name, at.gate, at.latch),
                    $wit::Frame::Step(name) => new::step_frame(name),
                    $wit::Frame::Call(at) => new::call_frame(at.guest, at.function),
                    $wit::Frame::Method(at) => new::method_frame(at.owner, at.method),
                }));
                details.value = wire.value.map(Into::into);
                details.location = wire.location.map(|at| new::location(at.file, at.line));
                details.backtrace = wire.backtrace;
                details.output = wire.output;
                details.may_have_run = wire.may_have_run;
                error
            }
        }

        impl From<$crate::unstable::Signature> for $wit::Signature {
            fn from(signature: $crate::unstable::Signature) -> Self {
                let $crate::unstable::Signature { name, text, identity } = signature;
                Self { name: name.into_owned(), text: text.into_owned(), identity }
            }
        }

        impl From<$wit::Signature> for $crate::unstable::Signature {
            fn from($wit::Signature { name, text, identity }: $wit::Signature) -> Self {
                Self { name: name.into(), text: text.into(), identity }
            }
        }

        impl From<$crate::unstable::Method> for $wit::Signature {
            fn from(method: $crate::unstable::Method) -> Self {
                let untyped =
                    || Self { name: method.name.to_string(), text: String::new(), identity: None };
                method.expected.map_or_else(untyped, Into::into)
            }
        }

        impl From<$wit::Signature> for $crate::unstable::Method {
            fn from(wire: $wit::Signature) -> Self {
                Self {
                    name: wire.name.clone().into(),
                    expected: wire.identity.map(|_| wire.into()),
                }
            }
        }
    };
}
