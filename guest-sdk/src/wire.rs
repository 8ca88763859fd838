//! The bindings of the WIT contract.

pub use bindings::isolatch::guest::{host, types as wit};

#[allow(missing_docs, unsafe_code, unused_qualifications, clippy::all)]
pub mod bindings {
    wit_bindgen::generate!({
        world: "guest",
        with: { "wasi:io/poll@0.2.0": wasip2::io::poll },
        pub_export_macro: true,
        export_macro_name: "__export_isolate",
        runtime_path: "wit_bindgen::rt",
    });
}

isolatch_core::unstable::contract::conversions!(wit);
