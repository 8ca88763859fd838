//! Exceptions as the contract's errors, and back.

use std::cell::RefCell;

use rquickjs::{Error, Object, Result};

use crate::engine::{Value, ctx, prelude};
use crate::opaque::Opaque;
use crate::{decode, encode, types};

/// A script that has taken all of the memory leaves this much with which to report that.
const RESERVE: usize = 256 << 10;

thread_local! {
    static RESERVED: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) };
}

pub fn reserve_memory() {
    let _ = RESERVED.with_borrow_mut(|reserved| reserved.try_reserve_exact(RESERVE));
}

pub fn plain(kind: &str, message: &str) -> types::Error {
    types::Error {
        kind: kind.to_owned(),
        message: message.to_owned(),
        path: Vec::new(),
        value: None,
        location: None,
        backtrace: Vec::new(),
        output: String::new(),
        may_have_run: true,
    }
}

/// The value that was thrown.
pub fn thrown(error: Error) -> Value {
    RESERVED.take();
    if !error.is_exception() {
        rquickjs::Exception::throw_type(&ctx(), &error.to_string());
    }
    ctx().catch()
}

pub fn of_job(error: rquickjs::JobError) -> Value {
    error.into_value(&ctx()).unwrap_or_else(thrown)
}

/// Throws the error of a call that the script has made, or of a value that cannot cross.
pub fn throw(error: types::Error) -> Error {
    let exception = || {
        let value = error.value.clone().map(|cbor| types::Payload { cbor, attachments: None });
        let value = value.and_then(|value| decode::result(value).map_err(thrown).ok());
        let (kind, message) = (error.kind.clone(), error.message.clone());
        prelude("callError", (kind, message, value, Opaque::Error(error).into_value()?))
    };
    exception().map_or_else(|error| error, |exception| ctx().throw(exception))
}

pub fn describe(thrown: &Value) -> types::Error {
    let out_of_memory = || plain("out-of-memory", "the script needed more than `limits.memory`");
    // With no room even for an error, QuickJS throws `null`.
    if thrown.is_null() && is_memory_full() {
        return out_of_memory();
    }
    let described = prelude("describeError", (thrown.clone(),)).and_then(|it| read(&it));
    described.map_err(self::thrown).unwrap_or_else(|failure| match failure.is_null() {
        true => out_of_memory(),
        false => plain("app", "the script threw something that cannot be shown"),
    })
}

/// Memory never shrinks, so this still holds when all that filled it has been freed.
fn is_memory_full() -> bool {
    cfg_select! {
        target_arch = "wasm32" => std::arch::wasm32::memory_grow(0, 1) == usize::MAX,
        _ => false,
    }
}

fn read(described: &Object<'static>) -> Result<types::Error> {
    let original = Opaque::with(&described.get("original")?, |it| match it {
        Opaque::Error(error) => Some(error.clone()),
        Opaque::Handle(_) => None,
    });
    let mut error = match original {
        Some(error) => error,
        None => {
            let value: Option<Value> = described.get("value")?;
            let value = value.map(|value| encode::result(&value)).transpose()?.map(|it| it.cbor);
            let (kind, message): (String, String) =
                (described.get("kind")?, described.get("message")?);
            types::Error { value, ..plain(&kind, &message) }
        }
    };
    error.backtrace.extend(described.get::<_, Vec<String>>("frames")?);
    let (file, line): (Option<String>, Option<u32>) =
        (described.get("file")?, described.get("line")?);
    error.location =
        error.location.or(file.zip(line).map(|(file, line)| types::Location { file, line }));
    Ok(error)
}
