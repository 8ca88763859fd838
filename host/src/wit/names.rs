//! The names of interfaces and functions, and the shorter ones that may stand for them.

/// The packages of WASI 0.2.
const WASI_PACKAGES: [&str; 7] = ["cli", "clocks", "filesystem", "http", "io", "random", "sockets"];

/// Takes `acme:app/api@1.0.0` to `acme:app/api`.
pub fn unversioned(interface: &str) -> &str {
    interface.split_once('@').map_or(interface, |(name, _)| name)
}

/// An interface's name in full, without its version, and without its package too.
pub fn of_interface(interface: &str) -> [&str; 3] {
    let name = unversioned(interface);
    [interface, name, name.rsplit('/').next().unwrap_or(name)]
}

/// Takes `[constructor]file` to `file.new`, and `[static]file.open` to `file.open`.
pub fn dotted(function: &str) -> String {
    match function.split_once(']') {
        Some(("[constructor", resource)) => format!("{resource}.new"),
        Some((_, name)) => name.to_owned(),
        None => function.to_owned(),
    }
}

/// Takes `get-URL` to `get_url`, as `bindgen!` does.
pub fn in_rust(function: &str) -> String {
    let name = function.replace('-', "_").to_ascii_lowercase();
    if matches!(&*name, "self" | "super" | "crate") { name + "_" } else { name }
}

/// What is left of a function's name however it is spelt: `get-all`, `get_all` or `getAll`.
pub fn letters(function: &str) -> String {
    dotted(function).replace(['-', '_', '.'], "").to_ascii_lowercase()
}

/// Whether two names are of one interface, at versions that semver calls compatible.
pub fn are_compatible(a: &str, b: &str) -> bool {
    fn line(interface: &str) -> &str {
        let Some((name, version)) = interface.split_once('@') else { return interface };
        let mut parts = version.split('.');
        let kept = match (parts.next(), parts.next()) {
            _ if version.contains('-') => version.len(),
            (Some("0"), Some("0")) | (None, _) => version.len(),
            (Some("0"), Some(minor)) => "0.".len() + minor.len(),
            (Some(major), _) => major.len(),
        };
        &interface[..name.len() + 1 + kept]
    }
    line(a) == line(b)
}

/// The same for names that may also be of functions, as `function` or `interface#function`.
pub fn are_compatible_items(a: &str, b: &str) -> bool {
    match (a.split_once('#'), b.split_once('#')) {
        (Some((a, f)), Some((b, g))) => f == g && are_compatible(a, b),
        (None, None) => are_compatible(a, b),
        _ => false,
    }
}

/// Whether an interface is in one of the packages of WASI 0.2.
pub fn is_wasi(interface: &str) -> bool {
    let package = interface.strip_prefix("wasi:").and_then(|rest| rest.split('/').next());
    package.is_some_and(|package| WASI_PACKAGES.contains(&package))
        && are_compatible(interface, &format!("{}@0.2.0", unversioned(interface)))
}

/// Whether an interface is one of Isolatch's own contract.
pub fn is_contract(interface: &str) -> bool {
    interface.starts_with("isolatch:guest/")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn versions_are_compatible_as_semver_has_it() {
        let agree = |a, b| are_compatible(&format!("a:b/c@{a}"), &format!("a:b/c@{b}"));
        assert!(agree("1.0.0", "1.9.2") && agree("0.2.0", "0.2.12") && agree("0.0.1", "0.0.1"));
        assert!(!agree("1.0.0", "10.0.0") && !agree("0.2.0", "0.20.0") && !agree("0.0.1", "0.0.2"));
        assert!(!agree("0.2.0", "0.2.0-rc-2023-11-10") && !are_compatible("a:b/c", "a:b/c@1.0.0"));
    }
}
