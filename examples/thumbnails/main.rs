//! Makes thumbnails of a folder of untrusted pictures, each decoded in a fresh isolate.
//!
//! Usage: `thumbnails [--profile FILE] [IN_DIR [OUT_DIR]]`. With no folder it makes one of samples.

mod folders;
mod profile;
mod samples;
mod sheet;

use std::error::Error;
use std::sync::Arc;

use anyhow::Context;
use folders::{Folders, Unwritable};
use indicatif::{ProgressBar, ProgressFinish};
use isolatch::{BoxError, Circuit, Config, Guest, Host};
use profile::Profile;

const SIDE: u32 = 256;

/// For each picture, why it failed, if it did.
type Failures = Vec<Option<String>>;

/// A circuit with a latch for each picture. Only `at_once` of them are in memory at a time.
fn thumbnails(
    guest: Guest,
    folders: Arc<Folders>,
    at_once: usize,
) -> isolatch::Result<Circuit<Failures>> {
    let (count, shared) = (folders.names.len(), folders.clone());
    let progress = ProgressBar::new(count as u64).with_finish(ProgressFinish::AndClear);
    let mut circuit = Circuit::builder("thumbnails");
    let result = circuit.result();
    let pictures = circuit.fan_out_bounded("shrunk", at_once, 0..count, move |index| {
        progress.inc(1);
        shrink(guest.clone(), shared.clone(), index)
    });

    // If the picture is at fault, fill its latch with the cause and carry on. Anything else ends the run.
    let latches = pictures.clone();
    circuit.on_error(&pictures, move |gate, error| {
        let is_fatal = error.source().is_some_and(|cause| cause.is::<Unwritable>());
        let Some(index) = gate.failed(&latches).filter(|_| !is_fatal) else {
            return Err(error.into());
        };
        gate.load(latches[index], Some(format!("{}: {}", error.kind(), error.message())));
        Ok(())
    });
    circuit.gate("contact sheet", pictures, result, move |gate, failures: Failures| {
        folders.write_sheet(&failures)?;
        gate.load(result, failures);
        Ok(())
    });
    circuit.build()
}

async fn shrink(
    guest: Guest,
    folders: Arc<Folders>,
    index: usize,
) -> Result<Option<String>, BoxError> {
    let name = &folders.names[index];
    let picture = folders.read(name, guest.limits().payload)?;
    let png: Vec<u8> = guest.call("thumbnail", (picture, SIDE)).await?;
    folders.write_thumbnail(name, &png).map(|()| None)
}

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    let mut arguments = std::env::args_os().skip(1).collect();
    let profile = Profile::take_from(&mut arguments)?;
    let folders = Arc::new(Folders::open(arguments)?);

    let host = Host::new(Config::default())?;
    let guest = host.load(isolatch_guests::THUMBNAILER).await?;
    let circuit = thumbnails(guest, folders.clone(), 2 * host.pool().size())?;
    let failures = match profile {
        Some(profile) => profile.of(circuit).await?,
        None => circuit.await,
    };
    let failures = failures.with_context(|| format!("cannot fill {:?}", folders.output_path))?;
    folders.print_summary(&failures);
    Ok(())
}
