//! Starts QuickJS, and evaluates the prelude in it.

use std::cell::OnceCell;

use rquickjs::function::IntoArgs;
use rquickjs::loader::{ImportAttributes, Loader, Resolver};
use rquickjs::{Context, Ctx, FromJs, Function, Module, Object, Result, Runtime};

use crate::{calls, native};

/// The one context is never freed, so its values can be kept anywhere.
pub type Value = rquickjs::Value<'static>;

/// How much of the component's own stack QuickJS uses before it throws. With more, the default
/// `limits.stack` would run out first, which is a trap and so ends a session.
const STACK: usize = 896 << 10;

macro_rules! prelude {
    ($($name:literal),* $(,)?) => {
        [$((concat!("/prelude/", $name), include_str!(concat!("../prelude/", $name)))),*]
    };
}

const PRELUDE: [(&str, &str); 19] = prelude![
    "abort.js",
    "clone.js",
    "console.js",
    "durable.js",
    "encoding.js",
    "errors.js",
    "fetch.js",
    "fs.js",
    "globals.js",
    "handles.js",
    "inspect.js",
    "main.js",
    "modules.js",
    "native.js",
    "process.js",
    "signatures.js",
    "snippets.js",
    "state.js",
    "url.js",
];

thread_local! {
    static CONTEXT: &'static Context = Box::leak(new_context().expect("QuickJS cannot start").into());
    static MAIN: OnceCell<Object<'static>> = const { OnceCell::new() };
}

pub fn ctx() -> Ctx<'static> {
    // SAFETY: the context is never freed, and there is no other thread to lock out.
    CONTEXT.with(|context| unsafe { Ctx::from_raw(context.as_raw()) })
}

/// For the end of a load. Were the next collection nearly due, every call would make it.
pub fn collect_garbage() {
    let runtime = CONTEXT.with(|context| context.runtime());
    runtime.run_gc();
    runtime.set_gc_threshold(2 * runtime.memory_usage().malloc_size as usize);
}

/// Calls an export of `prelude/main.js`.
pub fn prelude<R: FromJs<'static>>(name: &str, arguments: impl IntoArgs<'static>) -> Result<R> {
    let main = MAIN.with(|main| main.get_or_init(|| start().expect("the prelude failed")).clone());
    main.get::<_, Function>(name)?.call(arguments)
}

fn new_context() -> Result<Context> {
    let runtime = Runtime::new()?;
    runtime.set_max_stack_size(STACK);
    runtime.set_loader(Modules, Modules);
    runtime.set_interrupt_handler(Some(Box::new(calls::must_stop)));
    runtime.set_host_promise_rejection_tracker(Some(Box::new(|_, promise, reason, is_handled| {
        calls::note_rejection(keep(promise), keep(reason), is_handled);
    })));
    Context::full(&runtime)
}

/// Lets a value that a callback was given outlive that callback.
fn keep(value: rquickjs::Value<'_>) -> Value {
    rquickjs::Persistent::save(&value.ctx().clone(), value)
        .restore(&ctx())
        .expect("there is one runtime")
}

fn start() -> Result<Object<'static>> {
    let ctx = ctx();
    ctx.globals().set("isolatchNative", native::functions(&ctx)?)?;
    Module::import(&ctx, "/prelude/main.js")?.finish()
}

struct Modules;

impl Resolver for Modules {
    fn resolve<'js>(
        &mut self,
        _: &Ctx<'js>,
        importer: &str,
        name: &str,
        _: Option<ImportAttributes<'js>>,
    ) -> Result<String> {
        match name.strip_prefix("./") {
            Some(name) if importer.starts_with("/prelude/") => Ok(format!("/prelude/{name}")),
            _ if name.starts_with("/prelude/") => Ok(name.to_owned()),
            _ => prelude("resolve", (name, importer)),
        }
    }
}

impl Loader for Modules {
    fn load<'js>(
        &mut self,
        ctx: &Ctx<'js>,
        name: &str,
        _: Option<ImportAttributes<'js>>,
    ) -> Result<Module<'js>> {
        let module = match PRELUDE.iter().find(|(path, _)| *path == name) {
            Some((_, source)) => Module::declare(ctx.clone(), name, *source),
            None => Module::declare(ctx.clone(), name, prelude::<String>("source", (name,))?),
        }?;
        module.meta()?.set("url", format!("file:///script/{name}"))?;
        Ok(module)
    }
}
