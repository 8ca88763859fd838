//! `[guests.NAME.imports]`, which binds a guest's imports to other guests.

use std::collections::BTreeMap;

use super::rule::{Fault, Input};

/// Whether an import is bound to a file, and not to a guest's name.
pub fn is_path(target: &str) -> bool {
    target.contains('/') || target.to_ascii_lowercase().ends_with(".wasm")
}

pub(super) fn check(import: &str, target: &str) -> Result<(), String> {
    if import.is_empty() || target.is_empty() {
        return Err(format!("has an empty name, in {import:?} = {target:?}"));
    }
    Ok(())
}

pub(super) fn read(input: Input<'_>) -> Result<BTreeMap<String, String>, Fault> {
    let mut imports = BTreeMap::new();
    for (import, input) in input.table()? {
        let (import, target) = (import.get_ref(), input.text("a guest's name or its file")?);
        check(import, target).map_err(|why| input.fault(why))?;
        let path = is_path(target).then(|| input.base.join(target).into_os_string().into_string());
        let path =
            path.transpose().map_err(|_| input.fault("leads to a path that is not UTF-8"))?;
        imports.insert(import.to_string(), path.unwrap_or_else(|| target.to_owned()));
    }
    Ok(imports)
}
