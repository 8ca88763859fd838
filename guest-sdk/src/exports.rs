//! The guest's table of functions, and the exports through which the host reaches it.

use std::panic::PanicHookInfo;
use std::sync::Once;

use crate::function::{Body, Function};
use crate::wire::bindings::exports::isolatch::guest::isolate;
use crate::wire::{host, wit};
use crate::{current, executor};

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
        current::CALL.get(),
    );
}
