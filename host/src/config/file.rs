//! Reads a config from TOML.

use std::io::{self, Read};
use std::path::Path;

use encoding_rs_io::DecodeReaderBytesBuilder;
use isolatch_core::{Result, err};
use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::rule::{Fault, Input, Key, unknown_key};
use super::section::Section;
use super::{Config, GuestConfig, imports};

const MAX_SIZE: u64 = 4 << 20;

pub fn read(defaults: Config, path: &Path) -> Result<Config> {
    let read = || Ok((decode(path)?, std::path::absolute(path)?));
    let (text, absolute) =
        read().map_err(|why: io::Error| err!(Config, "cannot read {}: {why}", path.display()))?;
    parse(defaults, &text, &path.display().to_string(), absolute.parent().unwrap_or(&absolute))
}

fn decode(path: &Path) -> io::Result<String> {
    let mut bytes = Vec::new();
    std::fs::File::open(path)?.take(MAX_SIZE + 1).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > MAX_SIZE {
        return Err(io::Error::other("a config is at most 4MiB"));
    }
    let mut decoded = Vec::new();
    let mut decoder = DecodeReaderBytesBuilder::new();
    decoder.utf8_passthru(true).strip_bom(true).build(&bytes[..]).read_to_end(&mut decoded)?;
    String::from_utf8(decoded).map_err(|error| {
        let line = line_at(error.as_bytes(), error.utf8_error().valid_up_to());
        io::Error::other(format!("line {line} is neither UTF-8 nor UTF-16"))
    })
}

pub fn parse(mut config: Config, text: &str, origin: &str, base: &Path) -> Result<Config> {
    let located = |Fault { offset, why }| {
        let line = line_at(text.as_bytes(), offset);
        err!(Config, "{origin}:{line}: {why}")
    };
    let table = DeTable::parse(text).map_err(|error| {
        let offset = error.span().map_or(0, |span| span.start);
        located(Fault { offset, why: error.message().to_owned() })
    })?;
    let root = Spanned::new(table.span(), DeValue::Table(table.into_inner()));
    fill(&mut config, Input { value: &root, base }).map_err(located)?;
    Ok(config)
}

fn line_at(text: &[u8], offset: usize) -> usize {
    text.iter().take(offset).filter(|&&byte| byte == b'\n').count() + 1
}

fn fill(config: &mut Config, root: Input<'_>) -> Result<(), Fault> {
    for (key, input) in root.table()? {
        match key.get_ref().as_ref() {
            "pool" => fill_section("pool", &mut config.pool, input)?,
            "limits" => fill_section("limits", &mut config.limits, input)?,
            "grants" => fill_section("grants", &mut config.grants, input)?,
            "node" => fill_section("node", &mut config.node, input)?,
            "durable" => fill_section("durable", &mut config.durable, input)?,
            "cache" => fill_section("cache", &mut config.cache, input)?,
            "runtimes" => fill_section("runtimes", &mut config.runtimes, input)?,
            "guests" => {
                for (name, input) in input.table().map_err(about("guests"))? {
                    let name = name.get_ref();
                    fill_guest(&format!("guests.{name}"), config.guest(name.as_ref()), input)?;
                }
            }
            _ => {
                return Err(stray(
                    "the config",
                    key,
                    &["pool", "limits", "grants", "node", "durable", "cache", "runtimes", "guests"],
                ));
            }
        }
    }
    Ok(())
}

fn fill_guest(path: &str, guest: &mut GuestConfig, input: Input<'_>) -> Result<(), Fault> {
    for (key, input) in input.table().map_err(about(path))? {
        let section: &mut dyn Section = match key.get_ref().as_ref() {
            "pool" => &mut guest.pool,
            "limits" => &mut guest.limits,
            "grants" => &mut guest.grants,
            "durable" => &mut guest.durable,
            "imports" => {
                guest.imports = imports::read(input).map_err(about(&format!("{path}.imports")))?;
                continue;
            }
            _ => {
                let known = ["pool", "limits", "grants", "durable", "imports"];
                return Err(stray(&format!("`{path}`"), key, &known));
            }
        };
        fill_section(&format!("{path}.{}", key.get_ref()), section, input)?;
    }
    Ok(())
}

fn fill_section(path: &str, section: &mut dyn Section, input: Input<'_>) -> Result<(), Fault> {
    for (key, input) in input.table().map_err(about(path))? {
        let name = key.get_ref().as_ref();
        if !section.keys().contains(&name) {
            return Err(stray(&format!("`{path}`"), key, section.keys()));
        }
        section.set(name, input).map_err(about(&format!("{path}.{name}")))?;
    }
    Ok(())
}

fn about(path: &str) -> impl Fn(Fault) -> Fault {
    move |fault| Fault { why: format!("`{path}` {}", fault.why), ..fault }
}

/// An unknown key, which may be a real one in the wrong section.
fn stray(place: &str, key: Key<'_>, known: &[&str]) -> Fault {
    let Fault { offset, why } = unknown_key(key, known);
    let name = key.get_ref().as_ref();
    let defaults = Config::default();
    let home = defaults.sections().into_iter().find(|(_, section)| section.keys().contains(&name));
    let why = match home {
        Some((home, _)) => format!("{place} has no key `{name}`: did you mean `{home}.{name}`?"),
        None => format!("{place} {why}"),
    };
    Fault { offset, why }
}
