//! Fuzz targets. Each takes any bytes, and panics or hangs only if Isolatch is at fault.

mod cluster;
mod config;
mod exported;
mod guest;
pub mod heap;
pub mod rewind;
mod smith;
mod values;
mod wit;

use std::path::Path;
use std::sync::LazyLock;

use isolatch::{Config, Host};
use tokio::runtime::{Builder, Runtime};

/// Tries one input.
pub type Target = fn(&[u8]);

/// Each has a folder of its name in `seeds/`.
pub const TARGETS: [(&str, Target); 8] = [
    ("cluster", cluster::try_packets),
    ("config", config::try_text),
    ("exported", exported::try_bytes),
    ("guest", guest::try_script),
    ("rewind", rewind::try_calls),
    ("smith", smith::try_module),
    ("values", values::try_cbor),
    ("wit", wit::try_conversions),
];

static RUNTIME: LazyLock<Runtime> =
    LazyLock::new(|| Builder::new_current_thread().enable_time().build().unwrap());

fn host(change: impl FnOnce(&mut Config)) -> Host {
    let mut config = Config::default();
    config.cache.directory = Some(Path::new(isolatch_guests::RAW).with_file_name("cache"));
    config.pool.threads = Some(1);
    config.limits.payload = 16 << 10;
    change(&mut config);
    Host::new(config).unwrap()
}
