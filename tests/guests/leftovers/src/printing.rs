//! Output that does not end with its line, or with its character.

use std::io::{Write, stderr, stdout};

use isolatch_guest::{Bytes, Error, Handle, Result, function, interface};

#[function]
pub async fn print_and(text: String, then: String) -> Result<()> {
    print!("{text}");
    match &*then {
        "fail" => Err(Error::app("on purpose")),
        "panic" => panic!("on purpose"),
        "exit" => isolatch_guest::exit(),
        "wait" => std::future::pending().await,
        _ => Ok(()),
    }
}

/// Makes one write of each part, to stderr if it says so, and then fails.
#[function]
pub fn write_in_parts(parts: Vec<(bool, Bytes)>) -> Result<()> {
    for (is_error, part) in parts {
        if is_error {
            stderr().write_all(&part)?;
        } else {
            stdout().write_all(&part).and_then(|()| stdout().flush())?;
        }
    }
    Err(Error::app("on purpose"))
}

#[interface]
pub trait Printer {
    async fn print(&self, text: String) -> Result<()>;
    async fn write(&self, bytes: Bytes) -> Result<()>;
}

struct Stdout;

impl Printer for Stdout {
    async fn print(&self, text: String) -> Result<()> {
        print!("{text}");
        Ok(())
    }

    async fn write(&self, bytes: Bytes) -> Result<()> {
        Ok(stdout().write_all(&bytes)?)
    }
}

#[function]
pub fn printer(text: &str) -> Handle<dyn Printer> {
    print!("{text}");
    Handle::new(Stdout)
}
