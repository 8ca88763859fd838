//! Granted HTTP hosts.

use std::fmt;
use std::str::FromStr;

use isolatch_core::{Error, err};

/// A host that a guest may send HTTP requests to.
///
/// It parses from `example.com`, which allows ports 80 and 443 for their schemes, `example.com:8443`
/// or `example.com:*`. `*.example.com` is every subdomain, but not `example.com` itself.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct HttpHost {
    subdomains: bool,
    name: String,
    port: Port,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Port {
    OfScheme,
    Only(u16),
    Any,
}

impl HttpHost {
    #[cfg(any(test, feature = "http"))]
    pub(crate) fn matches(&self, host: &str, port: u16, port_of_scheme: u16) -> bool {
        let host = host.to_ascii_lowercase();
        let named = match host.strip_suffix(&self.name) {
            Some(front) if self.subdomains => front.len() > 1 && front.ends_with('.'),
            Some(front) => front.is_empty(),
            None => false,
        };
        named
            && match self.port {
                Port::OfScheme => port == port_of_scheme,
                Port::Only(allowed) => port == allowed,
                Port::Any => true,
            }
    }
}

impl FromStr for HttpHost {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let parse = || {
            let (host, port) = match text.rsplit_once(':').filter(|_| !text.ends_with(']')) {
                Some((host, "*")) => (host, Port::Any),
                Some((host, port)) => (host, Port::Only(port.parse().ok()?)),
                None => (text, Port::OfScheme),
            };
            let name = host.strip_prefix("*.").unwrap_or(host);
            let valid = match name.strip_prefix('[') {
                Some(rest) => rest.strip_suffix(']')?.parse::<std::net::Ipv6Addr>().is_ok(),
                None => name.chars().all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c)),
            };
            let host = Self { subdomains: name != host, name: name.to_ascii_lowercase(), port };
            (valid && !name.is_empty()).then_some(host)
        };
        parse().ok_or_else(|| {
            err!(Config, "should be a host without a scheme, such as \"example.com\", not {text:?}")
        })
    }
}

impl fmt::Display for HttpHost {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}", if self.subdomains { "*." } else { "" }, self.name)?;
        match self.port {
            Port::OfScheme => Ok(()),
            Port::Only(port) => write!(f, ":{port}"),
            Port::Any => f.write_str(":*"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn allows(rule: &str, host: &str, port: u16) -> bool {
        rule.parse::<HttpHost>().unwrap().matches(host, port, 443)
    }

    #[test]
    fn a_name_matches_itself_on_the_port_of_the_scheme() {
        assert!(allows("a.test", "A.test", 443));
        assert!(!allows("a.test", "a.test", 8443));
        assert!(!allows("a.test", "ba.test", 443));
        assert!(!allows("a.test", "b.a.test", 443));
    }

    #[test]
    fn a_star_matches_subdomains_only() {
        assert!(allows("*.a.test:*", "b.a.test", 1));
        assert!(!allows("*.a.test", "a.test", 443));
        assert!(!allows("*.a.test", "ba.test", 443));
    }

    #[test]
    fn a_url_is_not_a_host() {
        for text in ["https://a.test", "a.test/path", "*", "", "a.test:http"] {
            assert!(text.parse::<HttpHost>().is_err(), "{text}");
        }
    }
}
