//! `Send` where there are threads, and no demand where there are none.

pub use imp::{MaybeSend, MaybeSync};

/// A value of any type. A number or a pointer needs no allocation.
pub(crate) type AnyValue = smallbox::SmallBox<imp::DynValue, u64>;

pub(crate) fn erase<T: MaybeSend + 'static>(value: T) -> AnyValue {
    smallbox::smallbox!(value)
}

pub(crate) fn recover<T: 'static>(value: AnyValue) -> Option<T> {
    value.downcast().ok().map(smallbox::SmallBox::into_inner)
}

/// A boxed future that is `Send` natively.
pub type BoxFuture<T> = std::pin::Pin<Box<imp::DynFuture<T>>>;

/// The same for a stream.
pub type BoxStream<'a, T> = std::pin::Pin<Box<imp::DynStream<'a, T>>>;

/// `dyn Trait`, with `Send + Sync` natively.
#[cfg(not(target_family = "wasm"))]
macro_rules! shared_dyn {
    ($($bound:tt)*) => { dyn $($bound)* + Send + Sync };
}
#[cfg(target_family = "wasm")]
macro_rules! shared_dyn {
    ($($bound:tt)*) => { dyn $($bound)* };
}
pub(crate) use shared_dyn;

#[cfg(not(target_family = "wasm"))]
mod imp {
    /// `Send` natively. In a guest, which has one thread, every type implements it.
    pub trait MaybeSend: Send {}
    impl<T: Send + ?Sized> MaybeSend for T {}

    /// `Sync` natively. In a guest, which has one thread, every type implements it.
    pub trait MaybeSync: Sync {}
    impl<T: Sync + ?Sized> MaybeSync for T {}

    pub type DynFuture<T> = dyn Future<Output = T> + Send;
    pub type DynStream<'a, T> = dyn futures::Stream<Item = T> + Send + 'a;
    pub type DynValue = dyn std::any::Any + Send;
}

#[cfg(target_family = "wasm")]
mod imp {
    /// `Send` natively. In a guest, which has one thread, every type implements it.
    pub trait MaybeSend {}
    impl<T: ?Sized> MaybeSend for T {}

    /// `Sync` natively. In a guest, which has one thread, every type implements it.
    pub trait MaybeSync {}
    impl<T: ?Sized> MaybeSync for T {}

    pub type DynFuture<T> = dyn Future<Output = T>;
    pub type DynStream<'a, T> = dyn futures::Stream<Item = T> + 'a;
    pub type DynValue = dyn std::any::Any;
}
