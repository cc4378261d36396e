//! Variables that look like a node's settings and are not. The flag parser ignores them.

use clap::CommandFactory;

use crate::Options;

const PREFIX: &str = "CAUSALMESH_";
/// Clients that share the environment read these.
const OF_CLIENTS: [&str; 6] =
    ["ADDRESS", "CA_FILE", "MACHINE", "PASSWORD", "SESSION_FILE", "TLS_SERVER_NAME"];

/// A warning for each such variable of this process.
pub fn variable_warnings() -> Vec<String> {
    let names = std::env::vars_os().filter_map(|(name, _)| name.into_string().ok());
    warnings(&names.collect::<Vec<_>>())
}

fn warnings(names: &[String]) -> Vec<String> {
    let command = Options::command();
    let is_flag =
        |name: &str| command.get_arguments().any(|flag| flag.get_env() == Some(name.as_ref()));
    let has_password_file = names.iter().any(|name| name == "CAUSALMESH_PASSWORD_FILE");
    let warning = |name: &String| match name.strip_prefix(PREFIX)? {
        "PASSWORD" if !has_password_file => {
            Some(format!("{name} is only for clients: a node takes its passwords from a file"))
        }
        rest if OF_CLIENTS.contains(&rest) || is_flag(name) => None,
        _ => Some(format!("{name} is no setting, and is ignored: see causalmesh-node --help")),
    };
    names.iter().filter_map(warning).collect()
}

#[test]
fn a_misspelt_variable_and_a_password_that_guards_nothing_are_named() {
    let names =
        ["MAX_MEMORY", "MAX_MEMROY", "ADDRESS", "PASSWORD"].map(|it| format!("{PREFIX}{it}"));
    let warnings = warnings(&[&names[..], &["PATH".into()]].concat());
    let named: Vec<_> = warnings.iter().filter_map(|it| it.split(' ').next()).collect();
    assert_eq!(named, [&names[1], &names[3]]);
}
