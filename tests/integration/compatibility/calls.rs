//! The formats inside calls, which nodes and guests that are already built rely on.

use std::fs;
use std::sync::{Arc, Mutex};

use isolatch::config::Dir;
use isolatch::unstable::{Attachment, Payload};
use isolatch::{DynamicArgs, Handle, Result, interface};
use isolatch_guests::{ORDERS, PROGRAM};

use crate::support::load;

const FIXTURES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/fixtures");

fn fixture(name: &str) -> Vec<u8> {
    fs::read(format!("{FIXTURES}/0.2/{name}")).unwrap()
}

fn arguments(cbor: Vec<u8>, attachment: Attachment) -> DynamicArgs {
    Ok(Payload { cbor, attachments: vec![attachment] }).into()
}

#[tokio::test]
async fn a_guest_takes_the_reading_of_an_argument_that_fits() {
    let plain = Payload::of_arguments((7, 1.5, ())).unwrap().cbor;
    let arguments = arguments(plain, Attachment::Bytes(fixture("readings.bin")));
    let read = load(ORDERS, |_| {}).await.1.call::<(String, f64, ())>("hidden", arguments).await;
    assert_eq!(read.unwrap(), ("7".to_owned(), 1.5, ()));
}

#[tokio::test]
async fn a_command_runs_for_a_caller_that_has_only_the_format() {
    #[interface]
    trait Streams {
        async fn read(&self) -> Result<Vec<u8>>;
        async fn write(&self, stream: String, bytes: String) -> Result<bool>;
        async fn flush(&self) -> Result<()>;
    }

    #[derive(Clone, Default)]
    struct Calls(Arc<Mutex<Vec<String>>>);

    impl Streams for Calls {
        async fn read(&self) -> Result<Vec<u8>> {
            Ok(if self.0.lock().unwrap().is_empty() { b"tea\n".into() } else { Vec::new() })
        }

        async fn write(&self, stream: String, bytes: String) -> Result<bool> {
            self.0.lock().unwrap().push(format!("{stream} {bytes}"));
            Ok(true)
        }

        async fn flush(&self) -> Result<()> {
            self.0.lock().unwrap().push("flush".to_owned());
            Ok(())
        }
    }

    let (calls, grant) = (Calls::default(), vec![Dir::read_only(FIXTURES, "/data")]);
    let (_, guest) = load(PROGRAM, |config| config.grants.dirs = grant).await;
    let streams = Attachment::Handle(Handle::<dyn Streams>::new(calls.clone()).into());
    let status = guest.call::<u8>("$run", arguments(fixture("command.cbor"), streams)).await;
    assert_eq!(status.unwrap(), 0);
    assert_eq!(*calls.0.lock().unwrap(), ["stdout tea\n", "flush"]);
}
