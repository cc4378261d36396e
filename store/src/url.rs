//! Store URLs. No error repeats a part of one that could be a password.
//!
//! General URL parsers do not fit: PostgreSQL's URLs may have several hosts or none, a SQLite path
//! is taken as typed, and a `+` in an option is not a space.

use percent_encoding::percent_decode_str;

use crate::StoreError;

/// The options that say where the data is.
const PLACES: [&str; 6] = ["prefix", "schema", "dbname", "host", "hostaddr", "port"];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Backend {
    Sqlite,
    Redis { tls: bool },
    Postgres,
}

pub(crate) struct StoreUrl {
    pub backend: Backend,
    pub user: Option<String>,
    pub password: Option<Vec<u8>>,
    /// With their ports, as typed.
    pub hosts: String,
    /// As typed, without the `/` that ends the hosts.
    pub path: String,
    pub options: Vec<(String, String)>,
    /// The URL without its user, its password and the options that do not say where the data is.
    pub description: String,
}

pub(crate) fn bad_url(problem: impl AsRef<str>) -> StoreError {
    StoreError::Config(format!("the store URL {}", problem.as_ref()))
}

impl StoreUrl {
    pub fn parse(text: &str) -> Result<Self, StoreError> {
        let unknown = || bad_url("must start with sqlite:, redis://, rediss:// or postgres://");
        let (scheme, rest) = text.trim().split_once(':').ok_or_else(unknown)?;
        let backend = match scheme.to_ascii_lowercase().as_str() {
            "sqlite" => return Self::sqlite(rest),
            "redis" | "valkey" => Backend::Redis { tls: false },
            "rediss" | "valkeys" => Backend::Redis { tls: true },
            "postgres" | "postgresql" => Backend::Postgres,
            _ => return Err(unknown()),
        };
        let rest = rest.strip_prefix("//").ok_or_else(unknown)?;
        let (authority, tail) = rest.split_at(rest.find(['/', '?', '#']).unwrap_or(rest.len()));
        // These are the signs of a password that was cut in two, whose halves must not be shown.
        if tail.contains(['@', '#']) {
            return Err(bad_url(
                "has a special character in a password or option: write / ? # @ as %2F %3F %23 %40",
            ));
        }
        let (login, hosts) = authority.rsplit_once('@').unwrap_or(("", authority));
        let (user, password) = login.split_once(':').unwrap_or((login, ""));
        let (path, query) = tail.split_once('?').unwrap_or((tail, ""));

        let pairs = || query.split('&').filter(|pair| !pair.is_empty());
        let says_where =
            |pair: &&str| pair.split_once('=').is_some_and(|it| PLACES.contains(&it.0));
        let shown: Vec<_> = pairs().filter(says_where).collect();
        // Other libraries take `;password=` or `,password=`, and these parts are shown in the log.
        let has_stray_option = |pair: &&str| pair.matches('=').count() > 1;
        if hosts.contains('=') || path.contains('=') || shown.iter().any(has_stray_option) {
            return Err(bad_url(
                "has a stray =: give options as ?NAME=VALUE&NAME=VALUE, or write it as %3D",
            ));
        }
        let separator = if shown.is_empty() { "" } else { "?" };
        let mut url = Self {
            backend,
            user: (!user.is_empty()).then(|| decode(user)).transpose()?,
            password: (!password.is_empty()).then(|| percent_decode_str(password).collect()),
            hosts: hosts.into(),
            path: path.strip_prefix('/').unwrap_or(path).into(),
            options: Vec::new(),
            description: format!("{scheme}://{hosts}{path}{separator}{}", shown.join("&")),
        };
        for pair in pairs() {
            let (name, value) = pair
                .split_once('=')
                .ok_or_else(|| bad_url("has an option that is not NAME=VALUE"))?;
            if name == "password" {
                url.password = Some(percent_decode_str(value).collect());
            } else if url.options.iter().any(|(earlier, _)| earlier == name) {
                return Err(bad_url(format!("has the option {name:?} twice")));
            } else {
                url.options.push((name.into(), decode(value)?));
            }
        }
        Ok(url)
    }

    fn sqlite(rest: &str) -> Result<Self, StoreError> {
        let path = rest.strip_prefix("//").unwrap_or(rest);
        if path.is_empty() || path == ":memory:" || path.contains('?') {
            return Err(bad_url(
                "must name a file and take no options, as in sqlite:data/store.db",
            ));
        }
        // No shell expands it there, so the data would land in a folder named "~".
        if path.starts_with("~/") {
            return Err(bad_url("has a path that starts with ~: write the home folder in full"));
        }
        Ok(Self {
            backend: Backend::Sqlite,
            user: None,
            password: None,
            hosts: String::new(),
            path: path.into(),
            options: Vec::new(),
            description: format!("sqlite:{path}"),
        })
    }

    pub fn take_option(&mut self, name: &str) -> Option<String> {
        let index = self.options.iter().position(|(option, _)| option == name)?;
        Some(self.options.remove(index).1)
    }
}

fn decode(text: &str) -> Result<String, StoreError> {
    let decoded = percent_decode_str(text).decode_utf8();
    decoded
        .map(String::from)
        .map_err(|_| bad_url("has a user or option that is not UTF-8: write % as %25"))
}
