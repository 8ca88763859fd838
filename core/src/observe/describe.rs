//! Short text for a value of any type.

use std::any::{Any, type_name};
use std::fmt::Debug;
use std::marker::PhantomData;

use crate::text::cut;

pub type Describe = fn(&dyn Any) -> String;

pub(crate) fn describe_debug<T: Debug + 'static>(value: &dyn Any) -> String {
    value.downcast_ref::<T>().map_or_else(String::new, |value| cut(format_args!("{value:?}")))
}

/// For generic code, which cannot ask whether a type has `Debug`. It knows the commonest by sight.
pub(crate) fn describe_plainly<T>(value: &dyn Any) -> String {
    known(value).unwrap_or_else(|| cut(format_args!("<{}>", type_name::<T>())))
}

fn known(value: &dyn Any) -> Option<String> {
    macro_rules! first {
        ($($ty:ty),*) => {
            None$(.or_else(|| value.downcast_ref::<$ty>().map(|value| value as &dyn Debug)))*
        };
    }
    let value = first! { (), bool, char, String, &'static str }
        .or_else(|| first! { i8, i16, i32, i64, isize, u8, u16, u32, u64, usize })?;
    Some(cut(format_args!("{value:?}")))
}

/// Where a macro knows the type, `(&Shown::<T>::NEW).describe(value)` uses `Debug` if it is there.
pub struct Shown<T>(PhantomData<T>);

impl<T> Shown<T> {
    /// The only value.
    pub const NEW: Self = Self(PhantomData);
}

/// The first choice of method resolution.
pub trait DebugValue {
    /// The value's `Debug`.
    fn describe(&self, value: &dyn Any) -> String;
}

impl<T: Debug + 'static> DebugValue for Shown<T> {
    fn describe(&self, value: &dyn Any) -> String {
        describe_debug::<T>(value)
    }
}

/// The second.
pub trait NamedValue {
    /// The type's name.
    fn describe(&self, value: &dyn Any) -> String;
}

impl<T> NamedValue for &Shown<T> {
    fn describe(&self, value: &dyn Any) -> String {
        describe_plainly::<T>(value)
    }
}
