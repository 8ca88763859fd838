//! The contract's values that JavaScript holds without looking inside.

use rquickjs::class::{JsClass, Readable, Trace, Tracer};
use rquickjs::{Class, Constructor, Ctx, JsLifetime, Result};

use crate::engine::{Value, ctx};
use crate::types;

pub enum Opaque {
    /// It is released when JavaScript's last reference to it is.
    Handle(types::Handle),
    /// That of a call, which goes on unchanged if the script does not catch it.
    Error(types::Error),
}

impl Opaque {
    pub fn into_value(self) -> Result<Value> {
        Ok(Class::instance(ctx(), self)?.into_value())
    }

    /// Looks at a value that is one of these.
    pub fn with<T>(value: &Value, look: impl FnOnce(&Self) -> Option<T>) -> Option<T> {
        look(&Class::<Self>::from_object(value.as_object()?)?.borrow())
    }

    /// Another reference to the object of a value that is a handle.
    pub fn handle(value: &Value) -> Option<types::Handle> {
        Self::with(value, |it| if let Self::Handle(it) = it { Some(it.duplicate()) } else { None })
    }
}

impl<'js> JsClass<'js> for Opaque {
    const NAME: &'static str = "Opaque";
    type Mutable = Readable;

    fn constructor(_: &Ctx<'js>) -> Result<Option<Constructor<'js>>> {
        Ok(None)
    }
}

impl<'js> Trace<'js> for Opaque {
    fn trace<'a>(&self, _: Tracer<'a, 'js>) {}
}

// SAFETY: it holds no JavaScript value, and so has no lifetime to change.
unsafe impl JsLifetime<'_> for Opaque {
    type Changed<'to> = Self;
}
