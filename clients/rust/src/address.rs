//! Addresses as people write them.

use std::{
    fmt,
    net::{IpAddr, Ipv6Addr, UdpSocket},
};

use crate::{Error, Result};

const DEFAULT_PORT: u16 = 7400;

#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct Address {
    /// A name in lower case, or an IP address without brackets.
    pub host: String,
    pub port: u16,
}

impl Address {
    /// Reads `HOST`, `HOST:PORT` or a URL. A URL's scheme also says whether to use TLS.
    pub fn parse(text: &str) -> Result<(Self, Option<bool>)> {
        if text.contains(['@', '?']) {
            let fix = "an address takes no password or options: set CAUSALMESH_PASSWORD or CAUSALMESH_PASSWORD_FILE";
            return Err(Error::Config(fix.into()));
        }
        let refused = || {
            Error::Config(format!(
                "{text:?} is not an address: write HOST:PORT, [IPV6]:PORT, http://HOST:PORT or https://HOST:PORT"
            ))
        };
        let lower = text.trim().trim_matches(['"', '\'']).to_ascii_lowercase();
        let (tls, default_port, rest) = match lower.split_once("://") {
            None => (None, DEFAULT_PORT, lower.as_str()),
            Some(("grpc", rest)) => (Some(false), DEFAULT_PORT, rest),
            Some(("grpcs", rest)) => (Some(true), DEFAULT_PORT, rest),
            Some(("http", rest)) => (Some(false), 80, rest),
            Some(("https", rest)) => (Some(true), 443, rest),
            Some(_) => return Err(refused()),
        };
        let rest = rest.strip_suffix('/').unwrap_or(rest);
        let (host, port) = match rest.rsplit_once(':') {
            Some((host, port)) if !rest.ends_with(']') && rest.parse::<Ipv6Addr>().is_err() => {
                (host, port.parse().ok().filter(|&port| port != 0).ok_or_else(refused)?)
            }
            _ => (rest, default_port),
        };
        let is_name = |host: &str| {
            host.chars().any(|c| !c.is_ascii_digit())
                && host.chars().all(|c| c.is_ascii_alphanumeric() || "-._".contains(c))
        };
        let bare = host.strip_prefix('[').and_then(|host| host.strip_suffix(']')).unwrap_or(host);
        let host = match bare.parse::<Ipv6Addr>() {
            Ok(ip) => ip.to_string(),
            Err(_) if is_name(host) => host.to_owned(),
            Err(_) => return Err(refused()),
        };
        Ok((Self { host, port }, tls))
    }

    /// Whether the address is one of this machine's. Only those can be bound.
    pub fn is_local(&self) -> bool {
        let is_ours = |ip: IpAddr| ip.is_loopback() || UdpSocket::bind((ip, 0)).is_ok();
        self.host == "localhost" || self.host.parse().is_ok_and(is_ours)
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { host, port } = self;
        if host.contains(':') { write!(f, "[{host}]:{port}") } else { write!(f, "{host}:{port}") }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn addresses_are_read_as_people_write_them() {
        for (text, address, tls) in [
            ("cache", "cache:7400", None),
            (" \"Cache.prod.svc:80\"\r\n", "cache.prod.svc:80", None),
            ("10.0.0.1:7410", "10.0.0.1:7410", None),
            ("::1", "[::1]:7400", None),
            ("[fd00:0::1]", "[fd00::1]:7400", None),
            ("http://[::1]:7410/", "[::1]:7410", Some(false)),
            ("https://cache", "cache:443", Some(true)),
            ("grpcs://cache", "cache:7400", Some(true)),
        ] {
            let (parsed, parsed_tls) = Address::parse(text).unwrap();
            assert_eq!((parsed.to_string().as_str(), parsed_tls), (address, tls), "{text}");
        }
        for text in [
            "",
            "7400",
            ":7400",
            "cache:",
            "cache:0",
            "cache:70000",
            "redis://cache",
            "a b",
            "a/b",
            "[a]:1",
        ] {
            assert!(matches!(Address::parse(text), Err(Error::Config(_))), "{text}");
        }
    }

    #[test]
    fn a_password_in_an_address_is_refused_and_not_repeated() {
        let error = Address::parse("https://:hunter2@cache:7400").unwrap_err().to_string();
        assert!(error.contains("CAUSALMESH_PASSWORD") && !error.contains("hunter2"), "{error}");
    }
}
