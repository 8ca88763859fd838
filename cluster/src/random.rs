//! Numbers that no other member picks too.

use isolatch::Result;
use isolatch::unstable::err;

pub fn random() -> Result<u64> {
    getrandom::u64().map_err(|why| err!(Overloaded, "the system gives no random numbers: {why}"))
}
