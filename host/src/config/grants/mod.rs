//! The kinds of authority that a guest can be handed. `wasi` enforces them.

mod fs;
mod http;
pub(crate) mod net;

pub use fs::Dir;
pub use http::HttpHost;
pub use net::Endpoint;
