//! Steps: a typed graph in which asking for one runs what it needs, concurrently and once.
//!
//! ```
//! use isolatch_core::{Runner, Step};
//!
//! let port = Step::<u16>::input("port");
//! let host = Step::define("host").build(|| async { Ok("localhost") });
//! let url = Step::define("url").dep(&host).dep(&port).build(|host, port| async move {
//!     Ok(format!("http://{host}:{port}"))
//! });
//!
//! # use futures::FutureExt;
//! # async {
//! let runner = Runner::new();
//! runner.override_with(&port, 8080)?;
//! assert_eq!(runner.run(&url).await?, "http://localhost:8080");
//! # isolatch_core::Result::<()>::Ok(()) }.now_or_never().unwrap().unwrap();
//! ```

mod body;
mod define;
mod plan;
mod runner;

use std::any::TypeId;
use std::borrow::Cow;
use std::collections::HashMap;
use std::fmt;
use std::marker::PhantomData;
use std::ops::Deref;
use std::sync::Arc;

pub use body::{Body, Output};
pub use define::Define;
pub use plan::Run;
pub use runner::Runner;

use crate::observe::{Diagram, Shape};
use crate::{MaybeSend, MaybeSync};

/// What a step can give. Each dependant gets a clone, so put what is large or unique in an `Arc`.
pub trait Value: Clone + MaybeSend + MaybeSync + 'static {}

impl<T: Clone + MaybeSend + MaybeSync + 'static> Value for T {}

/// A named piece of work that gives a `T`, and the steps that it needs first.
///
/// Clones are the same step. It can only depend on steps that exist already, so there are no cycles.
pub struct Step<T> {
    any: AnyStep,
    value: PhantomData<fn() -> T>,
}

/// A [`Step`] of any type. Two are equal if they are the same step.
#[derive(Clone)]
pub struct AnyStep(Arc<Definition>);

struct Definition {
    name: Cow<'static, str>,
    dependencies: Vec<AnyStep>,
    gives: TypeId,
    /// `None` for an input.
    body: Option<define::Function>,
}

// SAFETY: this target has one thread. Without these, a step could not live in a `static` there.
#[cfg(all(target_family = "wasm", not(target_feature = "atomics")))]
#[expect(unsafe_code)]
unsafe impl Send for Definition {}
// SAFETY: as above.
#[cfg(all(target_family = "wasm", not(target_feature = "atomics")))]
#[expect(unsafe_code)]
unsafe impl Sync for Definition {}

impl Step<()> {
    /// Starts to define a step. Its name is for messages only.
    pub fn define(name: impl Into<Cow<'static, str>>) -> Define<()> {
        Define::new(name.into())
    }
}

impl<T: Value> Step<T> {
    /// A step with no body, which each [`Runner`] must be given a value for.
    pub fn input(name: impl Into<Cow<'static, str>>) -> Self {
        Self::new(name.into(), Vec::new(), None)
    }

    fn new(
        name: Cow<'static, str>,
        dependencies: Vec<AnyStep>,
        body: Option<define::Function>,
    ) -> Self {
        let definition = Definition { name, dependencies, gives: TypeId::of::<T>(), body };
        Self { any: AnyStep(Arc::new(definition)), value: PhantomData }
    }
}

impl AnyStep {
    /// Its name.
    pub fn name(&self) -> &str {
        &self.0.name
    }

    /// The steps that it needs directly, in order.
    pub fn dependencies(&self) -> &[Self] {
        &self.0.dependencies
    }

    /// The graph of it and all that it needs.
    pub fn diagram(&self) -> Diagram {
        let mut diagram = Diagram::new(self.name());
        let mut nodes = HashMap::from([(self, diagram.add(Shape::Step, self.name()))]);
        let mut unvisited = vec![self];
        while let Some(step) = unvisited.pop() {
            for dependency in step.dependencies() {
                let from = *nodes.entry(dependency).or_insert_with(|| {
                    unvisited.push(dependency);
                    diagram.add(Shape::Step, dependency.name())
                });
                diagram.connect(from, nodes[step]);
            }
        }
        diagram
    }
}

impl PartialEq for AnyStep {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

impl Eq for AnyStep {}

impl std::hash::Hash for AnyStep {
    fn hash<H: std::hash::Hasher>(&self, state: &mut H) {
        Arc::as_ptr(&self.0).hash(state);
    }
}

/// Left to itself, a long chain would be dropped by recursion.
impl Drop for Definition {
    fn drop(&mut self) {
        // A body can hold its dependencies too.
        self.body = None;
        let mut to_drop = std::mem::take(&mut self.dependencies);
        while let Some(AnyStep(step)) = to_drop.pop() {
            if let Some(mut last) = Arc::into_inner(step) {
                to_drop.append(&mut last.dependencies);
            }
        }
    }
}

impl<T> Deref for Step<T> {
    type Target = AnyStep;

    fn deref(&self) -> &AnyStep {
        &self.any
    }
}

impl<T> Clone for Step<T> {
    fn clone(&self) -> Self {
        Self { any: self.any.clone(), value: PhantomData }
    }
}

impl<T> fmt::Debug for Step<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.any.fmt(f)
    }
}

impl fmt::Debug for AnyStep {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Step").field(&self.name()).finish()
    }
}
