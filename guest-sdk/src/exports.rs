//! The guest's table of functions, and the exports through which the host reaches it.

use std::panic::PanicHookInfo;
use std::sync::Once;

use isolatch_core::__private::{BoxFuture, Payload, Reader, Signature};
use isolatch_core::Result;

use crate::executor;
use crate::wire::bindings::exports::isolatch::guest::isolate;
use crate::wire::{host, wit};

/// Lists the [`#[function]`](macro@crate::function)s that the host can call. A guest has one.
///
/// `init = name` comes first, if at all. That function takes no arguments, and runs once in each
/// new instance, before any other. If it fails, so does the call that needed the instance.
///
/// ```
/// use isolatch_guest::{export, function};
///
/// #[function]
/// fn warm_up() {}
///
/// mod text {
///     #[isolatch_guest::function]
///     pub fn shout(words: &str) -> String {
///         words.to_uppercase()
///     }
/// }
///
/// export!(init = warm_up, text::shout);
/// # fn main() {}
/// ```
#[macro_export]
macro_rules! export {
    (init = $init:path $(, $function:path)* $(,)?) => {
        $crate::export!(@table true; $init $(, $function)*);
    };
    (@table $has_init:literal; $($function:path),*) => {
        const _: () = {
            #[allow(dead_code)]
            struct Functions;

            impl $crate::__private::Table for Functions {
                const HAS_INIT: bool = $has_init;
                const FUNCTIONS: &[$crate::__private::Function] =
                    &[$(<$function as $crate::__private::Exported>::FUNCTION),*];
            }

            #[cfg(target_family = "wasm")]
            $crate::__private::bindings::__export_isolate!(
                Functions with_types_in $crate::__private::bindings
            );
        };
    };
    ($($function:path),* $(,)?) => {
        $crate::export!(@table false; $($function),*);
    };
}

/// What `#[function]` says about a function.
#[expect(missing_docs, reason = "the WIT contract documents these")]
pub struct Function {
    pub signature: Signature,
    pub docs: &'static str,
    pub body: Body,
}

/// Decodes arguments, runs a function and encodes its result.
pub enum Body {
    /// Of a function that cannot wait.
    Sync(fn(Reader) -> Result<Payload>),
    /// Of one that can.
    Async(fn(Reader) -> BoxFuture<Result<Payload>>),
}

/// Implemented by the type that `#[function]` declares under the function's name.
pub trait Exported {
    /// The function.
    const FUNCTION: Function;
}

/// Implemented by `export!`.
pub trait Table {
    /// Whether the first function is the init function.
    const HAS_INIT: bool;
    /// The functions.
    const FUNCTIONS: &[Function];
}

impl<T: Table> isolate::Guest for T {
    fn describe() -> wit::Manifest {
        let functions = T::FUNCTIONS.iter().map(|function| wit::Function {
            signature: function.signature.clone().into(),
            docs: function.docs.to_owned(),
            waits: matches!(function.body, Body::Async(_)),
        });
        wit::Manifest { functions: functions.collect(), init: T::HAS_INIT.then_some(0) }
    }

    fn run(entry: wit::Entry) -> Option<wit::Payload> {
        static SET_UP: Once = Once::new();
        SET_UP.call_once(|| {
            std::panic::set_hook(Box::new(report_panic));
            executor::install();
        });
        executor::run(T::FUNCTIONS, entry)
    }
}

fn report_panic(panic: &PanicHookInfo<'_>) {
    crate::output::flush();
    crate::events::flush();
    let location =
        panic.location().map(|at| wit::Location { file: at.file().to_owned(), line: at.line() });
    host::panicked(
        panic.payload_as_str().unwrap_or("a panic with no message"),
        location.as_ref(),
        executor::current_call(),
    );
}
