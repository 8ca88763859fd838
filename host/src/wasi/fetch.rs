//! Makes one whole HTTP request for a guest that does not import `wasi:http`, as scripts do not.

use std::pin::Pin;
use std::sync::Arc;

use bytes::Bytes;
use http_body_util::{BodyExt, Full, LengthLimitError, Limited};
use isolatch_core::{Error, Result, err};
use wasmtime_wasi_http::{DEFAULT_FORBIDDEN_HEADERS, Error as HttpError, WasiHttpHooks};

use super::GuestWasi;
use super::http_client::HttpClient;
use crate::limits;

type Headers = Vec<(String, String)>;

/// Gives the response's status, headers and body. It follows no redirect.
pub async fn fetch(
    guest: Arc<GuestWasi>,
    (method, url, headers, body): (String, String, Headers, Bytes),
) -> Result<(u16, Headers, Bytes)> {
    let request = request(&method, &url, headers, body)?;
    let host = request.uri().authority().map(ToString::to_string).unwrap_or_default();
    let failed = |why: &HttpError| match why {
        HttpError::HttpRequestDenied => err!(Denied, "`grants.http` does not list {host}"),
        why => Error::unreachable(format!("the request to {host} failed: {why}"), true),
    };
    let sent = Box::new(std::future::ready(Ok(())));
    let sending = Pin::from(HttpClient(guest.clone()).send_request(request, None, sent));
    let (response, connection) = sending.await.map_err(|why| failed(&why))?;
    let (head, body) = response.into_parts();

    let limits = &guest.policy.limits;
    let body = tokio::select! {
        biased;
        body = Limited::new(body, limits.payload as usize).collect() => body,
        Err(why) = Pin::from(connection) => Err(why.into()),
    };
    let body = body.map_err(|why| match why.downcast_ref() {
        _ if why.is::<LengthLimitError>() => limits::too_large("the response", limits),
        Some(why) => failed(why),
        None => Error::unreachable(why.to_string(), true),
    })?;
    // A header's bytes are its characters, as both languages have it.
    let text =
        |value: &http::HeaderValue| value.as_bytes().iter().map(|&it| char::from(it)).collect();
    let headers = head.headers.iter().map(|(name, value)| (name.to_string(), text(value)));
    Ok((head.status.as_u16(), headers.collect(), body.to_bytes()))
}

fn request(
    method: &str,
    url: &str,
    headers: Headers,
    body: Bytes,
) -> Result<http::Request<wasmtime_wasi_http::WasiBody>> {
    let invalid = |why: &dyn std::fmt::Display| err!(Invalid, "cannot request {url:.200?}: {why}");
    let uri: http::Uri = url.parse().map_err(|why| invalid(&why))?;
    let authority = uri.authority().filter(|_| matches!(uri.scheme_str(), Some("http" | "https")));
    let authority = authority.ok_or_else(|| invalid(&"it is not an http or https URL"))?;
    let mut request = http::Request::builder().method(method).header("host", authority.as_str());
    let is_the_hosts = |name: &str| {
        let mut own = DEFAULT_FORBIDDEN_HEADERS.into_iter().chain([http::header::CONTENT_LENGTH]);
        own.any(|own| own.as_str().eq_ignore_ascii_case(name))
    };
    for (name, value) in headers.into_iter().filter(|(name, _)| !is_the_hosts(name)) {
        request = request.header(name, value);
    }
    let body = Full::new(body).map_err(|never| match never {}).boxed_unsync();
    request.uri(uri).body(body).map_err(|why| invalid(&why))
}
