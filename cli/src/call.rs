//! `isolatch call`.

use std::fs::File;
use std::io::{self, BufWriter, Read, Write};
use std::path::{Path, PathBuf};

use clap::{Args, ValueHint};
use isolatch::{DynamicArgs, Error, ErrorKind, Guest};

use crate::arguments::{Arguments, Parameters, Value};
use crate::failure::Failure;
use crate::json::Json;
use crate::launcher::Launcher;
use crate::options::Options;
use crate::target::{Key, Target};
use crate::watch::Watch;

/// Call one function, and print its result as JSON
#[derive(Args)]
pub struct Call {
    #[command(flatten)]
    invocation: Invocation,

    #[command(flatten)]
    key: Key,

    /// With --key, give the result of an earlier call with this text, and change nothing again
    #[arg(long, requires = "key", value_name = "TEXT", allow_hyphen_values = true)]
    idempotency_key: Option<String>,

    /// Write the result to a file, or to stdout for "-". Bytes are written as they are
    #[arg(long, short, value_name = "FILE", value_hint = ValueHint::FilePath)]
    output: Option<PathBuf>,

    #[command(flatten)]
    pub watch: Watch,
}

/// A function and its arguments.
#[derive(Args)]
pub struct Invocation {
    #[command(flatten)]
    pub target: Target,

    /// Text for a string, JSON for any other type, or @FILE for the file's bytes
    #[arg(value_name = "ARG", allow_negative_numbers = true)]
    arguments: Vec<String>,
}

impl Invocation {
    pub fn arguments(&self, guest: &Guest) -> Result<DynamicArgs, Failure> {
        // The call itself reports a function that is not there.
        let function = guest.function(&self.target.function);
        let parameters = function.map(|it| Parameters::of(guest, &it)).unwrap_or_default();
        let limits = guest.limits();
        let mut arguments = Arguments::new(&parameters, &limits);
        for (position, text) in (1..).zip(&self.arguments) {
            match text.strip_prefix('@') {
                Some(path) => arguments.push_bytes(read(path.as_ref(), limits.payload)?)?,
                None => arguments.push(Value::word(text)).map_err(|why| {
                    Error::new(ErrorKind::Mismatch, format!("argument {position}: {why}"))
                })?,
            }
        }
        Ok(Ok(arguments.finish()).into())
    }
}

impl Call {
    pub async fn run(self, options: &Options, launcher: &Launcher) -> Result<(), Failure> {
        let callee =
            self.invocation.target.load(&self.key, options.config()?, options, launcher).await?;
        let call = callee.call(self.invocation.arguments(&callee.guest)?);
        let result =
            self.idempotency_key.iter().fold(call, |call, key| call.idempotency_key(key)).await?;
        let raw = self.output.is_some();
        match self.output.filter(|path| path != "-") {
            Some(path) => File::create(&path)
                .and_then(|file| write(file, &result, raw))
                .map_err(|why| Failure::file("write", &path, &why)),
            None => write(io::stdout().lock(), &result, raw).map_err(Failure::Stdout),
        }
    }
}

pub fn write(out: impl Write, result: &Json, raw: bool) -> io::Result<()> {
    let mut out = BufWriter::new(out);
    match result.bytes() {
        Some(bytes) if raw => out.write_all(bytes)?,
        _ => result.write_to(&mut out).and_then(|()| writeln!(out))?,
    }
    out.flush()
}

/// Reads just enough past the limit for the call to be refused.
pub fn read(path: &Path, limit: u64) -> Result<Vec<u8>, Failure> {
    let mut bytes = Vec::new();
    let read = File::open(path).and_then(|file| file.take(limit + 1).read_to_end(&mut bytes));
    read.map(|_| bytes).map_err(|why| Failure::file("read", path, &why))
}
