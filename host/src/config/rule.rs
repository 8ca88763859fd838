//! How each kind of value is read from a file, checked and shown.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::time::Duration;

use bytesize::ByteSize;
use isolatch_core::unstable::text::listing;
use isolatch_core::{Error, err};
use toml::Spanned;
use toml::de::{DeString, DeValue};

use toml_writer::ToTomlValue;

use super::grants::Dir;

/// A value in a file.
#[derive(Clone, Copy)]
pub struct Input<'a> {
    pub value: &'a Spanned<DeValue<'a>>,
    /// What relative paths are relative to.
    pub base: &'a Path,
}

/// A mistake, and its byte offset in the file.
pub struct Fault {
    pub offset: usize,
    pub why: String,
}

pub type Key<'a> = &'a Spanned<DeString<'a>>;

impl<'a> Input<'a> {
    pub fn fault(self, why: impl Into<String>) -> Fault {
        Fault { offset: self.value.span().start, why: why.into() }
    }

    fn expected(self, what: &str) -> Fault {
        self.fault(format!("should be {what}, but is of type {}", self.value.get_ref().type_str()))
    }

    pub fn text(self, what: &str) -> Result<&'a str, Fault> {
        self.value.get_ref().as_str().ok_or_else(|| self.expected(what))
    }

    /// A table's entries, in the file's order.
    pub fn table(self) -> Result<Vec<(Key<'a>, Self)>, Fault> {
        let table = self.value.get_ref().as_table().ok_or_else(|| self.expected("a table"))?;
        let mut entries: Vec<_> =
            table.iter().map(|(key, value)| (key, Self { value, ..self })).collect();
        entries.sort_by_key(|(key, _)| key.span().start);
        Ok(entries)
    }
}

/// The known key that `wrong` was probably meant to be.
pub fn likely<'a>(wrong: &str, known: &[&'a str]) -> Option<&'a str> {
    let wrong = wrong.to_lowercase();
    let scored = known.iter().map(|&key| (strsim::damerau_levenshtein(&wrong, key), key));
    let (distance, nearest) = scored.min()?;
    let longer = known.iter().find(|key| wrong.contains(**key));
    (distance <= wrong.len().div_ceil(3)).then_some(nearest).or(longer.copied())
}

/// Whether two names differ by no more than a slip. Unlike keys, guests' names are not a closed set,
/// so this is stricter than [`likely`].
pub fn nearly_same(section: &str, guest: &str) -> bool {
    let plain = |name: &str| name.to_lowercase().trim_end_matches(".wasm").replace('-', "_");
    let slips = (guest.chars().count() / 3).min(2);
    strsim::damerau_levenshtein(&plain(section), &plain(guest)) <= slips
}

pub fn unknown_key(key: Key<'_>, known: &[&str]) -> Fault {
    let hint = match likely(key.get_ref(), known) {
        Some(likely) => format!("did you mean `{likely}`?"),
        None => format!("the keys there are {}", listing(known)),
    };
    Fault { offset: key.span().start, why: format!("has no key `{}`: {hint}", key.get_ref()) }
}

pub trait Rule<T> {
    fn parse(&self, input: Input<'_>) -> Result<T, Fault>;

    fn show(&self, value: &T) -> String;

    fn check(&self, _value: &T) -> Result<(), String> {
        Ok(())
    }

    fn read(&self, input: Input<'_>) -> Result<T, Fault> {
        let value = self.parse(input)?;
        self.check(&value).map_err(|why| input.fault(why))?;
        Ok(value)
    }
}

/// A whole number between two bounds.
pub struct Count(pub u64, pub u64);

impl Count {
    fn range(&self) -> String {
        match self.1 {
            u64::MAX => format!("must be at least {}", self.0),
            most => format!("must be from {} to {most}", self.0),
        }
    }
}

impl<T: Copy + Display + TryFrom<u64> + TryInto<u64>> Rule<T> for Count {
    fn parse(&self, input: Input<'_>) -> Result<T, Fault> {
        let value = input.value.get_ref();
        let number = value.as_integer().ok_or_else(|| input.expected("a whole number"))?;
        let number = u64::from_str_radix(number.as_str(), number.radix()).ok();
        number.and_then(|number| number.try_into().ok()).ok_or_else(|| input.fault(self.range()))
    }

    fn show(&self, value: &T) -> String {
        value.to_string()
    }

    fn check(&self, &value: &T) -> Result<(), String> {
        let fits = value.try_into().is_ok_and(|value| (self.0..=self.1).contains(&value));
        if fits { Ok(()) } else { Err(self.range()) }
    }
}

/// A number of bytes between two bounds.
pub struct Size(pub u64, pub u64);

/// Reads a size as the config does: `64MiB`, `64 mb` or `1024`. A megabyte is 1,000,000 bytes.
///
/// # Errors
///
/// [`Config`](crate::ErrorKind::Config) if it is not one.
pub fn parse_size(text: &str) -> isolatch_core::Result<u64> {
    text.trim()
        .parse::<ByteSize>()
        .map(|size| size.0)
        .map_err(|_| err!(Config, "should be a size such as \"64MiB\", not {text:?}"))
}

/// The size in the largest unit that loses nothing.
pub(crate) fn show_size(bytes: u64) -> String {
    let units = [(1 << 30, "GiB"), (1 << 20, "MiB"), (1_000_000, "MB"), (1 << 10, "KiB")];
    let unit = units.into_iter().find(|&(unit, _)| bytes >= unit && bytes.is_multiple_of(unit));
    let (unit, name) = unit.unwrap_or((1, "B"));
    format!("{}{name}", bytes / unit)
}

impl Rule<u64> for Size {
    fn parse(&self, input: Input<'_>) -> Result<u64, Fault> {
        if input.value.get_ref().is_integer() {
            return Count(0, u64::MAX).parse(input);
        }
        parse_size(input.text("a size such as \"64MiB\"")?)
            .map_err(|why| input.fault(why.message()))
    }

    fn show(&self, &value: &u64) -> String {
        quoted(&show_size(value))
    }

    fn check(&self, value: &u64) -> Result<(), String> {
        let range = || format!("must be from {} to {}", show_size(self.0), show_size(self.1));
        (self.0..=self.1).contains(value).then_some(()).ok_or_else(range)
    }
}

/// A duration, which is short enough to add to any instant.
pub struct Time(Duration);

impl Time {
    pub const ANY: Self = Self(Duration::ZERO);
    pub const POSITIVE: Self = Self(Duration::from_millis(1));
    const LONGEST: Duration = Duration::from_hours(24 * 3650);
}

/// Reads a duration as the config does: `250ms`, `1.5 s` or `2h 30m`.
///
/// # Errors
///
/// [`Config`](crate::ErrorKind::Config) if it is not one.
pub fn parse_duration(text: &str) -> isolatch_core::Result<Duration> {
    // Lower case also keeps `5M` from meaning five months.
    humantime::parse_duration(&text.trim().to_lowercase()).map_err(|_| {
        err!(Config, "should be a duration with a unit, such as \"250ms\", not {text:?}")
    })
}

impl Rule<Duration> for Time {
    fn parse(&self, input: Input<'_>) -> Result<Duration, Fault> {
        let text = input.text("a duration with a unit, such as \"250ms\"")?;
        parse_duration(text).map_err(|why| input.fault(why.message()))
    }

    fn show(&self, &value: &Duration) -> String {
        quoted(&humantime::format_duration(value).to_string())
    }

    fn check(&self, value: &Duration) -> Result<(), String> {
        let range = || format!("must be from {} to 3650 days", humantime::format_duration(self.0));
        (self.0..=Self::LONGEST).contains(value).then_some(()).ok_or_else(range)
    }
}

/// A value, or a word that stands for `None`.
pub struct Or<R>(pub &'static str, pub R);

impl<T, R: Rule<T>> Rule<Option<T>> for Or<R> {
    fn parse(&self, input: Input<'_>) -> Result<Option<T>, Fault> {
        if input.value.get_ref().as_str().is_some_and(|word| word.eq_ignore_ascii_case(self.0)) {
            return Ok(None);
        }
        let also = |fault: Fault| input.fault(format!("{} (or write {:?})", fault.why, self.0));
        self.1.parse(input).map(Some).map_err(also)
    }

    fn show(&self, value: &Option<T>) -> String {
        value.as_ref().map_or_else(|| quoted(self.0), |value| self.1.show(value))
    }

    fn check(&self, value: &Option<T>) -> Result<(), String> {
        value.as_ref().map_or(Ok(()), |value| self.1.check(value))
    }
}

pub struct List<R>(pub R);

impl<T, R: Rule<T>> Rule<Vec<T>> for List<R> {
    fn parse(&self, input: Input<'_>) -> Result<Vec<T>, Fault> {
        let items = input.value.get_ref().as_array().ok_or_else(|| input.expected("a list"))?;
        items.iter().map(|value| self.0.read(Input { value, ..input })).collect()
    }

    fn show(&self, values: &Vec<T>) -> String {
        let items: Vec<_> = values.iter().map(|value| self.0.show(value)).collect();
        format!("[{}]", items.join(", "))
    }

    fn check(&self, values: &Vec<T>) -> Result<(), String> {
        values.iter().try_for_each(|value| self.0.check(value))
    }
}

pub struct Flag;

impl Rule<bool> for Flag {
    fn parse(&self, input: Input<'_>) -> Result<bool, Fault> {
        input.value.get_ref().as_bool().ok_or_else(|| input.expected("true or false"))
    }

    fn show(&self, value: &bool) -> String {
        value.to_string()
    }
}

/// A string that its type reads and checks.
pub struct Parsed;

impl<T: FromStr<Err = Error> + Display> Rule<T> for Parsed {
    fn parse(&self, input: Input<'_>) -> Result<T, Fault> {
        input.text("a string")?.parse().map_err(|why: Error| input.fault(why.message()))
    }

    fn show(&self, value: &T) -> String {
        quoted(&value.to_string())
    }
}

pub struct Directory;

impl Rule<PathBuf> for Directory {
    fn parse(&self, input: Input<'_>) -> Result<PathBuf, Fault> {
        match input.text("a path")? {
            "" => Err(input.fault("should be a path, but is empty")),
            path => Ok(input.base.join(path)),
        }
    }

    fn show(&self, value: &PathBuf) -> String {
        quoted(&value.to_string_lossy())
    }
}

/// A granted directory.
pub struct Granted;

impl Rule<Dir> for Granted {
    fn parse(&self, input: Input<'_>) -> Result<Dir, Fault> {
        let (mut host, mut guest, mut writable) = (None, None, false);
        for (key, input) in input.table()? {
            match key.get_ref().as_ref() {
                "host" => host = Some(existing_directory(input)?),
                "guest" => guest = Some(input.text("a path")?),
                "writable" => writable = Flag.read(input)?,
                _ => return Err(unknown_key(key, &["host", "guest", "writable"])),
            }
        }
        let both = host.zip(guest).ok_or_else(|| input.fault("needs both `host` and `guest`"))?;
        Ok(Dir { host: both.0, guest: both.1.to_owned(), writable })
    }

    fn show(&self, Dir { host, guest, writable }: &Dir) -> String {
        let (host, guest) = (Directory.show(host), quoted(guest));
        format!("{{ host = {host}, guest = {guest}, writable = {writable} }}")
    }

    fn check(&self, dir: &Dir) -> Result<(), String> {
        if dir.guest.is_empty() { Err("has an empty `guest` path".to_owned()) } else { Ok(()) }
    }
}

/// The host checks this too when it starts, but can no longer say which line is at fault.
fn existing_directory(input: Input<'_>) -> Result<PathBuf, Fault> {
    let path = Directory.read(input)?;
    match cap_std::fs::Dir::open_ambient_dir(&path, cap_std::ambient_authority()) {
        Ok(_) => Ok(path),
        Err(why) => Err(input.fault(format!("cannot open {}: {why}", path.display()))),
    }
}

/// The name of an environment variable.
pub struct Variable;

impl Rule<String> for Variable {
    fn parse(&self, input: Input<'_>) -> Result<String, Fault> {
        input.text("a string").map(str::to_owned)
    }

    fn show(&self, name: &String) -> String {
        quoted(name)
    }

    fn check(&self, name: &String) -> Result<(), String> {
        let valid = !name.is_empty() && !name.contains(['=', '\0']);
        if valid { Ok(()) } else { Err(format!("has {name:?}, which cannot name a variable")) }
    }
}

pub struct Variables;

impl Rule<BTreeMap<String, String>> for Variables {
    fn parse(&self, input: Input<'_>) -> Result<BTreeMap<String, String>, Fault> {
        let entry = |(name, value): (Key<'_>, Input<'_>)| {
            Ok((name.get_ref().to_string(), value.text("a string")?.to_owned()))
        };
        input.table()?.into_iter().map(entry).collect()
    }

    fn show(&self, variables: &BTreeMap<String, String>) -> String {
        let entry =
            |(name, value): (&String, &String)| format!(" {} = {} ", quoted(name), quoted(value));
        format!("{{{}}}", variables.iter().map(entry).collect::<Vec<_>>().join(","))
    }

    fn check(&self, variables: &BTreeMap<String, String>) -> Result<(), String> {
        variables.keys().try_for_each(|name| Variable.check(name))
    }
}

/// A TOML string.
pub fn quoted(text: &str) -> String {
    toml_writer::TomlStringBuilder::new(text).as_basic().to_toml_value()
}
