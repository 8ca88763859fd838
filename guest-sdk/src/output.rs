//! Hands the host what the guest has printed.

use std::io::Write;

/// The standard library holds stdout back until a line ends, which may be in another call, or never.
pub fn flush() {
    // The host's stream never fails.
    let _ = std::io::stdout().flush();
}
