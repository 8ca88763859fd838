//! Bounds what a guest can make the host keep through `wasi:http`.
//!
//! Building a request needs no grant, and wasmtime keeps its parts outside the guest's memory, where
//! `limits.memory` does not see them. So both the number of such objects and their sizes are capped.

use std::any::Any;

use isolatch_core::err;
use wasmtime::component::{ComponentNamedList, Lift, Linker, Lower, Resource};
use wasmtime::{Result, StoreContextMut};
use wasmtime_wasi_http::p2::bindings::http::outgoing_handler;
use wasmtime_wasi_http::p2::bindings::http::types::{
    self, Fields, FutureIncomingResponse, FutureTrailers, IncomingBody, IncomingResponse, Method,
    OutgoingRequest, OutgoingResponse, Scheme,
};
use wasmtime_wasi_http::{WasiHttpCtx, WasiHttpCtxView, WasiHttpView};

use super::http_client::HttpClient;
use super::replace::{replace, wasi};
use super::{HasWasi, Wasi};

const MAX_OBJECTS: usize = 256;
const MAX_FIELDS: usize = 32 << 10;
const MAX_PATH: usize = 16 << 10;
/// For a method, a scheme or an authority.
const MAX_NAME: usize = 512;

const TYPES: &str = wasi!("http/types");

impl WasiHttpView for Wasi {
    fn http(&mut self) -> WasiHttpCtxView<'_> {
        let (ctx, hooks) = &mut **self.http.get_or_insert_with(|| {
            let mut context = WasiHttpCtx::new();
            context.set_field_size_limit(MAX_FIELDS);
            Box::new((context, HttpClient(self.guest.clone())))
        });
        WasiHttpCtxView { ctx, hooks, table: &mut self.table }
    }
}

/// Adds wasmtime's `wasi:http`, with a check in front of each function that needs one.
pub fn add_to<T: HasWasi + WasiHttpView>(linker: &mut Linker<T>) -> Result<()> {
    wasmtime_wasi_http::p2::add_only_http_to_linker_async(linker)?;
    replace(linker, wasi!("http/outgoing-handler"), "handle", |it, name| {
        it.func_wrap_async(name, |store, parameters| Box::new(send(store, parameters)))
    })?;
    bound_objects(linker)?;
    bound_text(linker)
}

/// Looks the name up on the guest's own threads.
async fn send(
    mut store: StoreContextMut<'_, impl HasWasi>,
    (request, options): (Resource<OutgoingRequest>, Option<Resource<types::RequestOptions>>),
) -> Result<(Result<Resource<FutureIncomingResponse>, types::ErrorCode>,)> {
    let wasi = store.data_mut().wasi();
    if !wasi.guest.policy.grants.http.is_empty() {
        wasi.guest.io_threads.start().await?;
    }
    Ok((match outgoing_handler::Host::handle(&mut wasi.http(), request, options) {
        Ok(response) => Ok(response),
        Err(why) => Err(why.downcast()?),
    },))
}

/// Every other function that gives an object takes over, or shares, the memory of one of these.
fn bound_objects<T: HasWasi>(linker: &mut Linker<T>) -> Result<()> {
    maker(linker, "[constructor]fields", |http, ()| types::HostFields::new(http))?;
    maker(linker, "[method]fields.clone", |http, (fields,)| {
        types::HostFields::clone(http, fields)
    })?;
    maker(
        linker,
        "[static]fields.from-list",
        |http, (entries,)| match types::HostFields::from_list(http, entries) {
            Ok(fields) => Ok(Ok(fields)),
            Err(error) => error.downcast().map(Err),
        },
    )?;
    maker(linker, "[constructor]outgoing-request", |http, (headers,)| {
        types::HostOutgoingRequest::new(http, headers)
    })?;
    maker(linker, "[constructor]outgoing-response", |http, (headers,)| {
        types::HostOutgoingResponse::new(http, headers)
    })
}

fn maker<T: HasWasi, P: ComponentNamedList + Lift + 'static, R: Lower + 'static>(
    linker: &mut Linker<T>,
    name: &str,
    make: fn(&mut WasiHttpCtxView<'_>, P) -> Result<R>,
) -> Result<()> {
    let bounded = move |mut store: StoreContextMut<'_, T>, parameters| {
        let mut http = store.data_mut().wasi().http();
        let made = make(&mut http, parameters)?;
        let held = http.table.iter_mut().filter(|entry| is_object(&**entry)).count();
        if held > MAX_OBJECTS {
            let what = "requests, responses and fields of `wasi:http`";
            return Err(err!(Limit, "the guest holds more than {MAX_OBJECTS} {what}").into());
        }
        Ok((made,))
    };
    replace(linker, TYPES, name, |it, name| it.func_wrap(name, bounded))
}

/// A request counts through all that it turns into, since each stage keeps its connection.
fn is_object(entry: &dyn Any) -> bool {
    entry.is::<Fields>()
        || entry.is::<OutgoingRequest>()
        || entry.is::<OutgoingResponse>()
        || entry.is::<FutureIncomingResponse>()
        || entry.is::<IncomingResponse>()
        || entry.is::<IncomingBody>()
        || entry.is::<FutureTrailers>()
}

fn bound_text<T: HasWasi>(linker: &mut Linker<T>) -> Result<()> {
    use types::HostOutgoingRequest as _;

    setter(
        linker,
        "method",
        |method| !matches!(method, Method::Other(name) if name.len() > MAX_NAME),
        |http, request, method| http.set_method(request, method),
    )?;
    setter(
        linker,
        "scheme",
        |scheme| !matches!(scheme, Some(Scheme::Other(name)) if name.len() > MAX_NAME),
        |http, request, scheme| http.set_scheme(request, scheme),
    )?;
    setter(linker, "authority", fits::<MAX_NAME>, |http, request, authority| {
        http.set_authority(request, authority)
    })?;
    setter(linker, "path-with-query", fits::<MAX_PATH>, |http, request, path| {
        http.set_path_with_query(request, path)
    })
}

fn fits<const MOST: usize>(text: &Option<String>) -> bool {
    text.as_ref().is_none_or(|text| text.len() <= MOST)
}

type Set<V> = fn(&mut WasiHttpCtxView<'_>, Resource<OutgoingRequest>, V) -> Result<Result<(), ()>>;

/// The guest sees a value that is too long as it sees any other that is not valid.
fn setter<T: HasWasi, V: Lift + 'static>(
    linker: &mut Linker<T>,
    part: &str,
    fits: fn(&V) -> bool,
    set: Set<V>,
) -> Result<()> {
    let name = format!("[method]outgoing-request.set-{part}");
    let bounded = move |mut store: StoreContextMut<'_, T>, (request, value): (_, V)| {
        Ok((if fits(&value) {
            set(&mut store.data_mut().wasi().http(), request, value)?
        } else {
            Err(())
        },))
    };
    replace(linker, TYPES, &name, |it, name| it.func_wrap(name, bounded))
}
