//! Everything that tunes a host, built in code or read from TOML. It uses no other part of the host.

mod file;
pub(crate) mod grants;
pub(crate) mod imports;
mod names;
mod rule;
mod section;
mod sections;

use std::collections::BTreeMap;
use std::fmt;
use std::path::Path;
use std::sync::Arc;

pub use grants::{Dir, Endpoint, HttpHost};
use isolatch_core::{Error, ErrorKind, Result};
pub(crate) use names::anchor_path;
pub(crate) use rule::show_size;
// For the command, whose flags take what the file takes.
#[doc(hidden)]
pub use rule::{parse_duration, parse_size};
use section::Section;
pub use sections::{
    CacheConfig, DurableConfig, DurableOverrides, GrantOverrides, Grants, LimitOverrides, Limits,
    NodeConfig, PoolConfig, PoolOverrides, RuntimesConfig,
};

/// A host's settings. Its `Display` is a TOML file, with a comment on each key.
///
/// ```
/// use std::time::Duration;
///
/// let mut config = isolatch::Config::default();
/// config.limits.timeout = Duration::from_secs(5);
/// config.guest("trusted").pool.reuse = Some(1000);
/// ```
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Config {
    /// How calls are admitted, and instances kept.
    pub pool: PoolConfig,
    /// What one call may use.
    pub limits: Limits,
    /// What a guest may reach.
    pub grants: Grants,
    /// The host's name, and its room for workers.
    pub node: NodeConfig,
    /// Where durable workers are kept, and how much of them.
    pub durable: DurableConfig,
    /// Where compiled code is kept.
    pub cache: CacheConfig,
    /// Where the interpreters for scripts are.
    pub runtimes: RuntimesConfig,
    /// Exceptions for single guests, by [name](crate::Guest::name).
    pub guests: BTreeMap<String, GuestConfig>,
}

/// Settings for one guest. Each that is `Some` replaces the general one.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct GuestConfig {
    /// Replaces parts of [`Config::pool`].
    pub pool: PoolOverrides,
    /// Replaces parts of [`Config::limits`].
    pub limits: LimitOverrides,
    /// Replaces parts of [`Config::grants`].
    pub grants: GrantOverrides,
    /// Replaces parts of [`Config::durable`].
    pub durable: DurableOverrides,
    /// The guests that serve its imports, by the name of an interface or a function. Each is the name
    /// of a guest that has been loaded, or else a path that ends in `.wasm` or has a `/`.
    pub imports: BTreeMap<String, String>,
}

/// The settings that apply to one guest.
#[derive(Clone, Debug)]
pub(crate) struct Policy {
    /// Its name.
    pub guest: Arc<str>,
    pub pool: PoolConfig,
    pub limits: Limits,
    pub grants: Grants,
    pub durable: DurableConfig,
}

impl Config {
    /// Reads a TOML file, in UTF-8 or UTF-16. Relative paths in it are relative to the file.
    ///
    /// # Errors
    ///
    /// [`Config`](ErrorKind::Config), with the file and line of the first mistake. A granted
    /// directory that cannot be opened is one.
    pub fn from_file(path: impl AsRef<Path>) -> Result<Self> {
        Self::default().with_file(path.as_ref())
    }

    /// For the command, whose defaults differ: the same, keeping what the file does not set.
    #[doc(hidden)]
    pub fn with_file(self, path: &Path) -> Result<Self> {
        file::read(self, path)
    }

    /// The exceptions for the guest of this name, which start out empty.
    pub fn guest(&mut self, name: impl Into<String>) -> &mut GuestConfig {
        self.guests.entry(name.into()).or_default()
    }

    /// The settings for a guest, or with `None` for any guest that has no exceptions.
    pub(crate) fn policy(&self, guest: Option<&str>) -> Policy {
        let (pool, limits, grants) = (self.pool.clone(), self.limits.clone(), self.grants.clone());
        let name = guest.unwrap_or_default();
        let mut policy =
            Policy { guest: name.into(), pool, limits, grants, durable: self.durable_for(name) };
        if let Some(guest) = guest.and_then(|name| self.guests.get(name)) {
            guest.pool.apply(&mut policy.pool);
            guest.limits.apply(&mut policy.limits);
            guest.grants.apply(&mut policy.grants);
        } else if let Some(name) = guest
            && let Some(near) = self.guests.keys().find(|section| rule::nearly_same(section, name))
        {
            let near = rule::quoted(near);
            tracing::warn!("`guests.{near}` does not apply to the guest {name:?}: is it misspelt?");
        }
        policy
    }

    pub(crate) fn durable_for(&self, guest: &str) -> DurableConfig {
        let mut durable = self.durable.clone();
        self.guests.get(guest).iter().for_each(|guest| guest.durable.apply(&mut durable));
        durable
    }

    /// Holds a config that was built in code to the rules that a file is held to, as
    /// [`Host::new`](crate::Host::new) does.
    ///
    /// # Errors
    ///
    /// [`Config`](ErrorKind::Config), naming the first senseless setting.
    pub fn check(&self) -> Result<()> {
        for (name, guest) in &self.guests {
            for (import, target) in &guest.imports {
                let key = format!("guests.{}.imports", rule::quoted(name));
                let message = |why| Error::new(ErrorKind::Config, format!("`{key}` {why}"));
                imports::check(import, target).map_err(message)?;
            }
        }
        let mut sections = self.sections().into_iter();
        sections.try_for_each(|(name, section)| {
            let message = |(key, why)| format!("`{name}.{key}` {why}");
            section.check().map_err(|fault| Error::new(ErrorKind::Config, message(fault)))
        })
    }

    fn sections(&self) -> Vec<(String, &dyn Section)> {
        let mut sections: Vec<(String, &dyn Section)> = vec![
            ("pool".into(), &self.pool),
            ("limits".into(), &self.limits),
            ("grants".into(), &self.grants),
            ("node".into(), &self.node),
            ("durable".into(), &self.durable),
            ("cache".into(), &self.cache),
            ("runtimes".into(), &self.runtimes),
        ];
        for (name, guest) in &self.guests {
            let name = rule::quoted(name);
            sections.push((format!("guests.{name}.pool"), &guest.pool));
            sections.push((format!("guests.{name}.limits"), &guest.limits));
            sections.push((format!("guests.{name}.grants"), &guest.grants));
            sections.push((format!("guests.{name}.durable"), &guest.durable));
        }
        sections
    }
}

/// Reads TOML text. Relative paths in it are relative to the working directory.
impl std::str::FromStr for Config {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        file::parse(Self::default(), text, "config", Path::new(""))
    }
}

impl fmt::Display for Config {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (name, section) in self.sections() {
            let entries = section.entries();
            if !entries.is_empty() {
                writeln!(f, "[{name}]")?;
            }
            for entry in &entries {
                entry.docs.iter().try_for_each(|line| writeln!(f, "#{line}"))?;
                writeln!(f, "{} = {}", entry.key, entry.value)?;
            }
            if !entries.is_empty() {
                writeln!(f)?;
            }
        }
        for (name, guest) in self.guests.iter().filter(|(_, guest)| !guest.imports.is_empty()) {
            writeln!(f, "[guests.{}.imports]", rule::quoted(name))?;
            for (import, target) in &guest.imports {
                writeln!(f, "{} = {}", rule::quoted(import), rule::quoted(target))?;
            }
            writeln!(f)?;
        }
        writeln!(
            f,
            "# One guest's exceptions go under [guests.NAME.pool], .limits, .grants and .durable."
        )?;
        writeln!(
            f,
            "# Under [guests.NAME.imports], \"INTERFACE\" = \"FILE.wasm\" binds one of its imports."
        )
    }
}
