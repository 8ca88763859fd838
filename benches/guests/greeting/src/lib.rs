//! Answers each request with a greeting that names its path.

#![allow(missing_docs, unsafe_code, unused_qualifications, clippy::undocumented_unsafe_blocks)]

use wasip2::exports::http::incoming_handler::Guest;
use wasip2::http::types::{
    Fields, IncomingRequest, OutgoingBody, OutgoingResponse, ResponseOutparam,
};

struct Greeting;

impl Guest for Greeting {
    fn handle(request: IncomingRequest, out: ResponseOutparam) {
        let text = format!("Hello, {}", request.path_with_query().unwrap_or_default());
        let response = OutgoingResponse::new(Fields::new());
        let body = response.body().expect("it is taken once");
        ResponseOutparam::set(out, Ok(response));
        let stream = body.write().expect("it is taken once");
        stream.blocking_write_and_flush(text.as_bytes()).expect("the client reads");
        drop(stream);
        OutgoingBody::finish(body, None).expect("no length was promised");
    }
}

wasip2::http::proxy::export!(Greeting);
