//! Serves HTTP. The last part of the path says what it does.

#![allow(missing_docs, unsafe_code, unused_qualifications, clippy::undocumented_unsafe_blocks)]

use std::hint::black_box;
use std::io::{self, Write};
use std::sync::atomic::{AtomicU32, Ordering};

use wasip2::exports::http::incoming_handler::Guest;
use wasip2::http::types::{
    ErrorCode, Fields, IncomingRequest, OutgoingBody, OutgoingResponse, ResponseOutparam,
};

struct Component;

impl Guest for Component {
    fn handle(request: IncomingRequest, out: ResponseOutparam) {
        static REQUESTS: AtomicU32 = AtomicU32::new(0);
        let path = request.path_with_query().unwrap_or_default();
        let action = path.rsplit('/').next().unwrap_or_default();
        match action {
            "crash" => panic!("a secret"),
            "spin" => spin(),
            "silent" => return,
            "refuse" => {
                return ResponseOutparam::set(
                    out,
                    Err(ErrorCode::InternalError(Some("a secret".into()))),
                );
            }
            _ => {}
        }
        let headers = Fields::new();
        headers
            .append(
                "x-requests",
                (REQUESTS.fetch_add(1, Ordering::Relaxed) + 1).to_string().as_bytes(),
            )
            .unwrap();
        if action == "sized" {
            headers.append("content-length", b"2").unwrap();
        }
        let response = OutgoingResponse::new(headers);
        let body = response.body().unwrap();
        ResponseOutparam::set(out, Ok(response));
        let mut stream = body.write().unwrap();
        match action {
            "echo" => {
                let incoming = request.consume().unwrap();
                let mut input = incoming.stream().unwrap();
                io::copy(&mut input, &mut stream).unwrap();
            }
            "endless" => loop {
                let _ = stream.write_all(&[b'x'; 4096]);
            },
            "stall" => {
                stream.write_all(b"part").unwrap();
                spin();
            }
            "break" => {
                stream.write_all(b"part").unwrap();
                // The client sends a byte once it has that.
                let incoming = request.consume().unwrap();
                let _ = incoming.stream().unwrap().blocking_read(1);
                panic!("a secret");
            }
            "sized" => stream.write_all(b"ok").unwrap(),
            _ => {
                let name = request.headers().get("x-name").concat();
                write!(stream, "{:?} {path} {}", request.method(), name.escape_ascii()).unwrap();
            }
        }
        drop(stream);
        OutgoingBody::finish(body, None).unwrap();
        if action == "sized" {
            std::thread::sleep(std::time::Duration::from_millis(20));
        }
    }
}

fn spin() {
    loop {
        black_box(());
    }
}

wasip2::http::proxy::export!(Component);
