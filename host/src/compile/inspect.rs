//! What a component asks for, in words that say what to do about it.

use wasmtime::component::Component;

const PACKAGE: &str = "isolatch:guest/";
const VERSION: &str = "1.0.1";

pub fn imports(component: &Component) -> Vec<String> {
    let ty = component.component_type();
    ty.imports(component.engine()).map(|(name, _)| name.to_owned()).collect()
}

/// Whether the component speaks the WIT contract, or is called by its own exports.
pub fn speaks_contract(component: &Component) -> Result<bool, String> {
    let ty = component.component_type();
    let exports = || ty.exports(component.engine()).map(|(name, _)| name);
    let names = ty.imports(component.engine()).map(|(name, _)| name).chain(exports());
    for name in names.filter(|name| name.starts_with(PACKAGE)) {
        let version = name.split_once('@').map_or("none", |(_, version)| version);
        if version.rsplit_once('.').map(|(line, _)| line)
            != VERSION.rsplit_once('.').map(|(line, _)| line)
        {
            return Err(format!(
                "it was built for version {version} of the WIT contract, and this host speaks \
                 {VERSION}: build it with the `isolatch-guest` of this release, or upgrade the host"
            ));
        }
    }
    Ok(exports().any(|name| name.starts_with(PACKAGE)))
}

pub fn contract_interface(name: &str) -> String {
    format!("{PACKAGE}{name}@{VERSION}")
}
