//! The flags that every command shares.

use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::{Args, ValueHint};
use isolatch::config::{Dir, parse_duration, parse_size};
use isolatch::{Config, Result};

use crate::access::Access;
use crate::failure::Failure;

#[derive(Args)]
#[command(next_help_heading = "Sandbox")]
pub struct Options {
    /// Read settings from a TOML file. The other options win over it
    #[arg(long, global = true, value_name = "FILE", value_hint = ValueHint::FilePath)]
    config: Option<PathBuf>,

    /// How long a call may run, such as 250ms (limits.timeout)
    #[arg(long, global = true, value_name = "DURATION", value_parser = plainly(parse_duration))]
    pub timeout: Option<Duration>,

    /// How long the whole wait may take: connecting, loading, queueing and running. For map, each call's
    #[arg(long, global = true, value_name = "DURATION", value_parser = plainly(parse_duration))]
    pub deadline: Option<Duration>,

    /// How much memory an instance may use, such as 64MiB (limits.memory)
    #[arg(long, global = true, value_name = "SIZE", value_parser = plainly(parse_size))]
    pub memory: Option<u64>,

    /// About how many WebAssembly instructions a call may run (limits.fuel)
    #[arg(long, global = true, value_name = "N")]
    fuel: Option<u64>,

    /// How many calls run at once (pool.size)
    #[arg(long, short, global = true, value_name = "N")]
    pub jobs: Option<usize>,

    /// How many calls one instance serves (pool.reuse)
    #[arg(long, global = true, value_name = "N")]
    reuse: Option<u64>,

    /// Let the guest read the directory HOST under the path GUEST, and with :rw change it
    #[arg(long, global = true, value_name = "HOST::GUEST[:rw]", value_parser = parse_dir)]
    dir: Vec<Dir>,

    /// Serve one of the guest's imports, an interface or a function, with the exports of another
    #[arg(long, global = true, value_name = "INTERFACE=FILE", value_parser = parse_import)]
    import: Vec<(String, String)>,

    /// Load a guest with imports that nothing provides, and fail the calls that reach one
    #[arg(long, global = true)]
    trap_missing_imports: bool,

    /// Keep durable workers in this directory (durable.directory)
    #[arg(long, global = true, value_name = "DIR", value_hint = ValueHint::DirPath)]
    pub state: Option<PathBuf>,

    #[command(flatten)]
    pub access: Access,
}

impl Options {
    /// A flag that was given, and that only the node which runs a call could honour.
    pub fn local_only(&self) -> Option<&'static str> {
        let flags = [
            ("--dir", !self.dir.is_empty()),
            ("--state", self.state.is_some()),
            ("--reuse", self.reuse.is_some()),
            ("--fuel", self.fuel.is_some()),
            ("--import", !self.import.is_empty()),
            ("--trap-missing-imports", self.trap_missing_imports),
        ];
        flags.into_iter().find_map(|(flag, is_given)| is_given.then_some(flag))
    }

    /// Fails unless durable workers have a place.
    pub fn check_state(&self, config: &Config) -> Result<(), Failure> {
        if config.durable.directory.is_none() && self.access.url().is_none() {
            return Err(Failure::Usage(
                "durable workers need `--state DIR` or `--connect URL`".to_owned(),
            ));
        }
        Ok(())
    }

    /// Has the config bind the imports of the guest in this file as `--import` says.
    pub fn bind_imports(&self, config: &mut Config, guest: &Path) {
        if !self.import.is_empty() {
            let name = guest.file_stem().unwrap_or_default().to_string_lossy();
            config.guest(name).imports.extend(self.import.iter().cloned());
        }
    }

    pub fn config(&self) -> Result<Config> {
        self.config_over(Config::default())
    }

    /// The same for a host that calls no durable worker, and so leaves their directory to another.
    pub fn config_without_state(&self) -> Result<Config> {
        let mut config = self.config()?;
        config.durable.directory = None;
        Ok(config)
    }

    /// The same as [`config`](Self::config), from other defaults.
    pub fn config_over(&self, mut config: Config) -> Result<Config> {
        if let Some(file) = &self.config {
            config = config.with_file(file)?;
        }
        config.limits.fuel = self.fuel.or(config.limits.fuel);
        config.grants.trap_missing_imports |= self.trap_missing_imports;
        config.limits.timeout = self.timeout.unwrap_or(config.limits.timeout);
        config.limits.memory = self.memory.unwrap_or(config.limits.memory);
        config.durable.directory = self.state.clone().or(config.durable.directory);
        config.pool.size = self.jobs.or(config.pool.size);
        config.pool.reuse = self.reuse.unwrap_or(config.pool.reuse);
        config.grants.dirs.extend_from_slice(&self.dir);
        for guest in config.guests.values_mut() {
            guest.limits.timeout = guest.limits.timeout.filter(|_| self.timeout.is_none());
            guest.limits.memory = guest.limits.memory.filter(|_| self.memory.is_none());
            guest.limits.fuel = guest.limits.fuel.filter(|_| self.fuel.is_none());
            guest.grants.trap_missing_imports.take_if(|_| self.trap_missing_imports);
            guest.pool.reuse = guest.pool.reuse.filter(|_| self.reuse.is_none());
            guest.grants.dirs.iter_mut().for_each(|dirs| dirs.extend_from_slice(&self.dir));
        }
        config.check()?;
        Ok(config)
    }
}

/// Leaves out the error's kind, since clap says what the error is about.
pub fn plainly<T>(parse: fn(&str) -> Result<T>) -> impl Fn(&str) -> Result<T, String> + Clone {
    move |text| parse(text).map_err(|why| why.message().to_owned())
}

fn parse_dir(text: &str) -> Result<Dir, &'static str> {
    let both = text.rsplit_once("::").filter(|(host, guest)| !host.is_empty() && !guest.is_empty());
    let (host, guest) = both.ok_or("should be such as \"data::/data\" or \"out::/out:rw\"")?;
    match guest.rsplit_once(':') {
        None => Ok(Dir::read_only(host, guest)),
        Some((guest, "ro")) => Ok(Dir::read_only(host, guest)),
        Some((guest, "rw")) => Ok(Dir::writable(host, guest)),
        Some(_) => Err("only \":rw\" or \":ro\" may follow the guest's path"),
    }
}

fn parse_import(text: &str) -> Result<(String, String), &'static str> {
    let both = text.split_once('=').filter(|(import, file)| !import.is_empty() && !file.is_empty());
    let (import, file) = both.ok_or("should be such as \"acme:app/settings=settings.wasm\"")?;
    // The config would take a bare word for the name of a guest.
    Ok((import.to_owned(), if file.contains('/') { file.to_owned() } else { format!("./{file}") }))
}
