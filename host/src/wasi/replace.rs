//! Replaces a function that is in a linker already.
//!
//! A guest's import resolves to the newest compatible version of its interface. A replacement under
//! any other version than wasmtime's own would be passed over in silence, and its bounds with it.

use wasmtime::component::{Linker, LinkerInstance};
use wasmtime::{Result, bail};

/// Calls `define` with `name`, once it is certain that `interface` has something of that name.
pub fn replace<T: 'static>(
    linker: &mut Linker<T>,
    interface: &str,
    name: &str,
    define: impl FnOnce(&mut LinkerInstance<'_, T>, &str) -> Result<()>,
) -> Result<()> {
    let mut strict = linker.allow_shadowing(false).instance(interface)?;
    if strict.func_wrap(name, |_, (): ()| Ok(())).is_ok() {
        bail!("there is no `{name}` in `{interface}` to replace: has its version changed?");
    }
    define(&mut linker.allow_shadowing(true).instance(interface)?, name)
}

/// The name of an interface of WASI, at the version that wasmtime defines. Or that version alone.
macro_rules! wasi {
    () => {
        "0.2.12"
    };
    ($interface:literal) => {
        concat!("wasi:", $interface, "@", wasi!())
    };
}

pub(crate) use wasi;

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wasi::Wasi;

    #[test]
    fn a_replacement_that_would_replace_nothing_is_an_error() {
        let try_replacing = |interface, name| {
            let mut linker = Linker::<Wasi>::new(&wasmtime::Engine::default());
            wasmtime_wasi::p2::add_to_linker_async(&mut linker).unwrap();
            replace(&mut linker, interface, name, |it, name| it.func_wrap(name, |_, (): ()| Ok(())))
        };
        try_replacing(wasi!("io/poll"), "poll").unwrap();
        try_replacing(wasi!("io/poll"), "renamed").unwrap_err();
        let why = try_replacing("wasi:io/poll@0.2.11", "poll").unwrap_err();
        assert!(why.to_string().contains("has its version changed?"), "{why}");
    }
}
