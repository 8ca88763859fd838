//! The guest's table of functions, and the exports through which the host reaches it.

use std::panic::PanicHookInfo;
use std::sync::Once;

use isolatch_core::unstable::contract::RESTORED;

use crate::durable::class::Class;
use crate::function::{Body, Function};
use crate::wire::bindings::exports::isolatch::guest::isolate;
use crate::wire::{host, wit};
use crate::{current, executor};

/// Lists the [`#[function]`](macro@crate::function)s that the host can call. A guest has one.
///
/// `init = name` comes first, if at all. That function takes no arguments, and runs once in each
/// fresh instance, before any other. If it fails, so does the call that needed the instance.
///
/// With the host's `pool.snapshot`, it runs only once in all, and each instance starts from a copy of
/// the state that it left, random seeds included. `restored = name` comes next, if at all. That
/// function is like the init function, but runs in each such copy, where it can make new seeds.
///
/// `durable = [Type as dyn Interface, ..]` comes before the functions too. Each type is the state of
/// [durable workers](crate::durable), and implements the interface, `Default` and serde's traits.
///
/// ```
/// use isolatch_guest::{export, function};
///
/// #[function]
/// fn warm_up() {}
///
/// #[function]
/// fn reseed() {}
///
/// mod text {
///     #[isolatch_guest::function]
///     pub fn shout(words: &str) -> String {
///         words.to_uppercase()
///     }
/// }
///
/// export!(init = warm_up, restored = reseed, text::shout);
/// # fn main() {}
/// ```
#[macro_export]
macro_rules! export {
    (@options [] $restored:tt $durable:tt init = $init:path $(, $($rest:tt)*)?) => {
        $crate::export!(@options [$init] $restored $durable $($($rest)*)?);
    };
    (@options $init:tt [] $durable:tt restored = $restored:path $(, $($rest:tt)*)?) => {
        $crate::export!(@options $init [$restored] $durable $($($rest)*)?);
    };
    (@options $init:tt $restored:tt [] durable = $durable:tt $(, $($rest:tt)*)?) => {
        $crate::export!(@options $init $restored $durable $($($rest)*)?);
    };
    (
        @options [$($init:path)?] [$($restored:path)?] [$($state:ty as $interface:ty),* $(,)?]
        $($function:path),* $(,)?
    ) => {
        const _: () = {
            #[allow(dead_code)]
            struct Functions;

            impl $crate::__private::Table for Functions {
                const HAS_INIT: bool = !stringify!($($init)?).is_empty();
                const HAS_RESTORED: bool = !stringify!($($restored)?).is_empty();
                const FUNCTIONS: &[$crate::__private::Function] = &[
                    $(<$init as $crate::__private::Exported>::FUNCTION,)?
                    $(<$function as $crate::__private::Exported>::FUNCTION,)*
                    $(<$restored as $crate::__private::Exported>::FUNCTION,)?
                ];
                const CLASSES: &[$crate::__private::Class] = &[$($crate::__private::Class {
                    name: <$interface as $crate::Interface>::NAME,
                    methods: <$interface as $crate::Interface>::METHODS,
                    call: |index, arguments| {
                        let hooks = $crate::__private::durable_hooks!($state);
                        $crate::__private::call_durable::<$state, $interface>(hooks, index, arguments)
                    },
                }),*];
            }

            #[cfg(target_family = "wasm")]
            $crate::__private::bindings::__export_isolate!(
                Functions with_types_in $crate::__private::bindings
            );
        };
    };
    (@options $($rest:tt)*) => {
        compile_error!(
            "`export!` takes `init = name`, `restored = name` and `durable = [Type as dyn Interface]` \
             first, and then the names of functions"
        );
    };
    ($($all:tt)*) => {
        $crate::export!(@options [] [] [] $($all)*);
    };
}

/// Implemented by `export!`.
pub trait Table {
    /// Whether the first function is the init function.
    const HAS_INIT: bool;
    /// Whether the last is the one that runs after a snapshot is restored.
    const HAS_RESTORED: bool;
    /// The functions.
    const FUNCTIONS: &[Function];
    /// The durable types, whose methods are numbered after the functions.
    const CLASSES: &[Class];
}

impl<T: Table> isolate::Guest for T {
    fn describe() -> wit::Manifest {
        let functions = T::FUNCTIONS.iter().map(|function| wit::Function {
            signature: function.signature.clone().into(),
            docs: function.docs.to_owned(),
            waits: matches!(function.body, Body::Async(_)),
        });
        let mut functions: Vec<_> = functions.collect();
        if let Some(restored) = functions.last_mut().filter(|_| T::HAS_RESTORED) {
            RESTORED.clone_into(&mut restored.signature.name);
        }
        let methods = T::CLASSES.iter().flat_map(Class::signatures);
        functions.extend(methods.map(|method| wit::Function {
            signature: method.into(),
            docs: String::new(),
            waits: true,
        }));
        wit::Manifest { functions, init: T::HAS_INIT.then_some(0) }
    }

    fn run(entry: wit::Entry) -> Option<wit::Payload> {
        static SET_UP: Once = Once::new();
        SET_UP.call_once(|| {
            std::panic::set_hook(Box::new(report_panic));
            executor::install(T::CLASSES);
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
