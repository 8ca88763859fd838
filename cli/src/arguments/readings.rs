//! The other things that a value could mean, for a guest to choose from by the type that it has.

use std::net::{IpAddr, SocketAddr};

use isolatch::unstable::cbor::readings::Reading;
use serde::Deserialize;

use super::value::{NULL, Value, write_bytes, write_float, write_integer, write_text, write_truth};

/// No address is longer in JSON, however that is indented.
const LONGEST_ADDRESS: usize = 2048;

#[derive(Default)]
pub struct Readings(pub Vec<(Reading, Vec<u8>)>);

impl Readings {
    /// Adds a reading, unless it is there.
    pub fn add(&mut self, kind: Reading, write: impl FnOnce(&mut Vec<u8>)) {
        let mut cbor = Vec::new();
        write(&mut cbor);
        if self.0.iter().all(|(_, other)| *other != cbor) {
            self.0.push((kind, cbor));
        }
    }

    /// Adds what the value would be as a string, a number, a truth value or nothing.
    pub fn add_scalars(&mut self, value: Value<'_>) {
        let parsed = if matches!(value, Value::Key(_)) { Reading::Key } else { Reading::Parsed };
        let is_scalar = !value.is_list() && !value.is_map();
        if let Some(text) = value.text() {
            self.add(if is_scalar { Reading::Text } else { Reading::Plain }, |out| {
                write_text(&text, out);
            });
        }
        if !is_scalar {
            return;
        }
        let (integer, is_written) = (value.integer().ok(), value.json().is_none());
        if let Some(integer) = integer {
            self.add(parsed, |out| write_integer(integer, out));
        }
        // A number in JSON is already one that a float can be read from.
        if let Some(number) = value.float().ok().filter(|it| is_written || !it.is_finite()) {
            self.add(parsed, |out| write_float(number, out));
        }
        if let Some(truth) = value.truth() {
            self.add(parsed, |out| write_truth(truth, out));
        }
        if value.is_null() {
            self.add(parsed, |out| out.push(NULL));
        }
    }

    pub fn add_bytes(&mut self, bytes: &[u8]) {
        let kind = if bytes.len() == 16 { Reading::Uuid } else { Reading::Plain };
        self.add(kind, |out| write_bytes(bytes, out));
    }

    pub fn add_address(&mut self, value: Value<'_>) {
        let Some(json) = value.json().filter(|json| json.len() <= LONGEST_ADDRESS) else { return };
        let (kind, address) = match serde_json::from_str(json) {
            Ok(Versioned::V4(address) | Versioned::V6(address)) => (Reading::Address, Ok(address)),
            Err(_) => (Reading::BareAddress, serde_json::from_str(json)),
        };
        let text = match address {
            Ok(Address::Host(host)) => host.ip().to_string(),
            Ok(Address::Socket(host, port)) => SocketAddr::new(host.ip(), port).to_string(),
            Err(_) => return,
        };
        self.add(kind, |out| write_text(&text, out));
    }
}

/// The bytes that a list stands for, if it has nothing else. Bytes are printed as such a list.
pub fn bytes(list: Value<'_>) -> Option<Vec<u8>> {
    let mut bytes = Vec::new();
    let all = list.items(&mut |item| {
        let is_digits = item.written().bytes().all(|digit| digit.is_ascii_digit());
        bytes.push(item.written().parse().ok().filter(|_| is_digits).ok_or_else(String::new)?);
        Ok(())
    });
    all.ok().map(|()| bytes)
}

/// These three are serde's compact forms of addresses.
#[derive(Deserialize)]
enum Versioned {
    V4(Address),
    V6(Address),
}

#[derive(Deserialize)]
#[serde(untagged)]
enum Address {
    Host(Octets),
    Socket(Octets, u16),
}

#[derive(Deserialize)]
#[serde(untagged)]
enum Octets {
    V4([u8; 4]),
    V6([u8; 16]),
}

impl Octets {
    fn ip(self) -> IpAddr {
        match self {
            Self::V4(octets) => octets.into(),
            Self::V6(octets) => octets.into(),
        }
    }
}
