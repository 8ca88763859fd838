//! The functions that the prelude is built on. `prelude/native.js` has their types.

use std::cell::RefCell;
use std::io::{self, Write};

use fastrand::Rng;
use rquickjs::context::EvalOptions;
use rquickjs::function::Func;
use rquickjs::{Array, Ctx, Exception, Function, Object, Promise, Result, TypedArray, qjs};

use crate::calls::{self, Awaited};
use crate::engine::{Value, ctx};
use crate::opaque::Opaque;
use crate::{durable, encode, errors, files, host, web};

thread_local! {
    static RANDOM: RefCell<Option<Rng>> = const { RefCell::new(None) };
}

pub fn functions(ctx: &Ctx<'static>) -> Result<Object<'static>> {
    let native = Object::new(ctx.clone())?;
    native.set("call", Func::from(call))?;
    native.set("node", Func::from(|| Opaque::Handle(host::node()).into_value()))?;
    native.set("setTimer", Func::from(set_timer))?;
    native.set(
        "clearTimer",
        Func::from(|number: u32| drop(calls::with(|it| it.clear_timer(number)))),
    )?;
    native.set("write", Func::from(write))?;
    native.set("sendOutputTo", Func::from(send_output_to))?;
    native.set("evaluate", Func::from(evaluate))?;
    native.set("exit", Func::from(exit))?;
    native.set("random", Func::from(random))?;
    native.set("randomBytes", Func::from(random_bytes))?;
    native.set("commandLine", Func::from(|| std::env::args().collect::<Vec<_>>()))?;
    native.set(
        "environment",
        Func::from(|| std::env::vars().map(|(a, b)| vec![a, b]).collect::<Vec<_>>()),
    )?;
    durable::add_to(&native)?;
    files::add_to(&native)?;
    web::add_to(&native)?;
    Ok(native)
}

fn call(target: Value, method: String, arguments: Array<'static>) -> Result<Promise<'static>> {
    let target =
        Opaque::handle(&target).ok_or_else(|| Exception::throw_type(&ctx(), "not a handle"))?;
    let arguments = encode::arguments(&arguments)?;
    let (promise, resolve, reject) = ctx().promise()?;
    let started = calls::with(|state| {
        let id = state.start(&target, &method, arguments)?;
        state.awaited.insert(id, Awaited { owner: state.current, resolve, reject });
        Ok(promise)
    });
    started.map_err(errors::throw)
}

fn set_timer(number: u32, milliseconds: f64, callback: Function<'static>) {
    calls::with(|state| state.set_timer(number, (milliseconds * 1e6) as u64, callback));
}

fn send_output_to(target: Value) {
    let output = Opaque::handle(&target);
    calls::with(|state| state.serving.get_mut(&state.current).map(|call| call.output = output));
}

/// Takes a string or bytes.
fn write(descriptor: u32, data: Value) -> Result<()> {
    let bytes = match data.as_string() {
        Some(text) => text.to_string()?.into_bytes(),
        None => encode::bytes(&data.get()?),
    };
    let sent = calls::with(|state| {
        let output = state.serving.get(&state.current)?.output.as_ref()?;
        let started = state.start(output, "write", encode::text(&String::from_utf8_lossy(&bytes)));
        Some(started.and_then(|id| state.finish(id).transpose()))
    });
    let written = match sent {
        Some(Ok(None)) => return Err(stop()),
        Some(sent) => return sent.map(drop).map_err(errors::throw),
        None if descriptor == 2 => io::stderr().write_all(&bytes),
        None => io::stdout().write_all(&bytes).and_then(|()| io::stdout().flush()),
    };
    written.map_err(|why| Exception::throw_message(&ctx(), &why.to_string()))
}

/// Runs code in the global scope, and gives the value of its last expression. If it `may_await`, it
/// gives a promise of `{ value }` instead.
fn evaluate(code: String, file: String, may_await: bool) -> Result<Value> {
    let mut options = EvalOptions::default();
    (options.strict, options.promise, options.filename) = (false, may_await, Some(file));
    ctx().eval_with_options(code, options)
}

fn exit(status: i32) -> Result<()> {
    if calls::with(|state| !state.is_program) {
        let message = format!("process.exit({status}) was called, outside a program");
        return Err(Exception::throw_message(&ctx(), &message));
    }
    calls::with(|state| (state.exit_status, state.is_stopping) = (Some(status as u8), true));
    Err(stop())
}

/// Throws what no `catch` can take.
fn stop() -> rquickjs::Error {
    match Exception::from_message(ctx(), "stopped") {
        Ok(exception) => {
            // SAFETY: both are alive, and the value is an error.
            unsafe { qjs::JS_SetUncatchableError(ctx().as_raw().as_ptr(), exception.as_raw()) };
            exception.throw()
        }
        Err(error) => error,
    }
}

/// A snapshot must not keep it, or each call would draw the same numbers.
pub fn forget_seed() {
    RANDOM.take();
}

fn random() -> f64 {
    let new = || Rng::with_seed(getrandom::u64().expect("WASI always has random numbers"));
    RANDOM.with_borrow_mut(|random| random.get_or_insert_with(new).f64())
}

fn random_bytes(length: usize) -> Result<TypedArray<'static, u8>> {
    let mut bytes = vec![0; length];
    getrandom::fill(&mut bytes).expect("WASI always has random numbers");
    TypedArray::new(ctx(), bytes)
}
