//! Granted TCP addresses.

use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::str::FromStr;

use ipnet::IpNet;
use isolatch_core::{Error, err};
use wasmtime_wasi::sockets::SocketAddrUse;

/// TCP addresses: an IP address or network, and a port.
///
/// It parses from `127.0.0.1:80`, `10.0.0.0/8:5432` or `[::1]:*`, where `*` is any port. To listen,
/// port 0 allows only a port that the system picks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Endpoint {
    network: IpNet,
    port: Option<u16>,
}

impl Endpoint {
    fn matches(&self, address: SocketAddr) -> bool {
        self.network.contains(&address.ip()) && self.port.is_none_or(|port| port == address.port())
    }
}

impl From<SocketAddr> for Endpoint {
    fn from(address: SocketAddr) -> Self {
        Self { network: address.ip().into(), port: Some(address.port()) }
    }
}

impl FromStr for Endpoint {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let parse = || {
            let (network, port) = text.rsplit_once(':')?;
            let network = match network.strip_prefix('[') {
                Some(bracketed) => bracketed.strip_suffix(']')?,
                None if network.contains(':') => return None,
                None => network,
            };
            let address = network.parse::<IpAddr>().map(IpNet::from);
            let network = address.or_else(|_| network.parse()).ok()?;
            Some(Self { network, port: if port == "*" { None } else { Some(port.parse().ok()?) } })
        };
        parse().ok_or_else(|| {
            err!(
                Config,
                "should be an IP address and a port, such as \"127.0.0.1:80\", not {text:?}"
            )
        })
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let single = self.network.prefix_len() == self.network.max_prefix_len();
        let network =
            if single { self.network.addr().to_string() } else { self.network.to_string() };
        let port = self.port.map_or_else(|| "*".to_owned(), |port| port.to_string());
        match self.network {
            IpNet::V4(_) => write!(f, "{network}:{port}"),
            IpNet::V6(_) => write!(f, "[{network}]:{port}"),
        }
    }
}

pub(crate) struct Rules {
    pub listen: Vec<Endpoint>,
    pub connect: Vec<Endpoint>,
}

impl Rules {
    pub fn allow(&self, address: SocketAddr, purpose: SocketAddrUse) -> bool {
        let any = |rules: &[Endpoint], address| rules.iter().any(|rule| rule.matches(address));
        match purpose {
            SocketAddrUse::TcpConnect => any(&self.connect, address),
            // Connecting first checks a wildcard bind. Listening there is checked on its own.
            SocketAddrUse::TcpBind => {
                any(&self.listen, address) || address.ip().is_unspecified() && address.port() == 0
            }
            // By now a bind to port 0 has been given a real port.
            SocketAddrUse::TcpListen => {
                any(&self.listen, address) || any(&self.listen, (address.ip(), 0).into())
            }
            SocketAddrUse::TcpAccept => true,
            _ => false,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn rules(listen: &[&str], connect: &[&str]) -> Rules {
        let parse = |rules: &[&str]| rules.iter().map(|rule| rule.parse().unwrap()).collect();
        Rules { listen: parse(listen), connect: parse(connect) }
    }

    #[test]
    fn an_endpoint_prints_as_it_was_written() {
        for text in ["127.0.0.1:80", "10.0.0.0/8:*", "[::1]:443", "[fd00::/8]:*"] {
            assert_eq!(text.parse::<Endpoint>().unwrap().to_string(), text);
        }
        for text in ["localhost:80", "127.0.0.1", "::1:80", "127.0.0.1:65536", ""] {
            assert!(text.parse::<Endpoint>().is_err(), "{text}");
        }
    }

    #[test]
    fn a_network_covers_its_addresses_on_its_port() {
        let rules = rules(&[], &["127.1.0.0/16:5432"]);
        let allows = |to: &str| rules.allow(to.parse().unwrap(), SocketAddrUse::TcpConnect);
        assert!(allows("127.1.2.3:5432"));
        assert!(!allows("127.1.2.3:5433"));
        assert!(!allows("127.2.0.1:5432"));
    }

    #[test]
    fn leave_to_connect_is_not_leave_to_listen_on_the_wildcard() {
        let rules = rules(&[], &["127.0.0.1:*"]);
        assert!(rules.allow("0.0.0.0:0".parse().unwrap(), SocketAddrUse::TcpBind));
        assert!(!rules.allow("0.0.0.0:40000".parse().unwrap(), SocketAddrUse::TcpListen));
    }
}
