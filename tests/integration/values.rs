//! Serde values between the host and guests that use the SDK.

use std::collections::BTreeMap;
use std::fmt;
use std::net::IpAddr;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use futures::{SinkExt, StreamExt};
use isolatch::unstable::Payload;
use isolatch::{Error, ErrorKind, Handle, Result};
use isolatch_scenarios::actors::Counter;
use isolatch_scenarios::parcels::{
    Adjacent, Change, Flattened, Parcel, Unbuffered, Untagged, Wrapper,
};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::support::{fails, subject, subject_with};

#[derive(Default)]
struct Count(AtomicU64);

impl Counter for Count {
    async fn add(&self, n: u64) -> Result<u64> {
        if n == u64::MAX {
            return Err(Error::app(Redirect(counter())));
        }
        Ok(self.0.fetch_add(n, Relaxed) + n)
    }
}

fn counter() -> Handle<dyn Counter> {
    Handle::new(Count::default())
}

#[derive(Serialize)]
struct Redirect(Handle<dyn Counter>);

impl fmt::Display for Redirect {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("ask another")
    }
}

fn parcels() -> Vec<Parcel> {
    let rest = BTreeMap::from([("only".to_owned(), counter())]);
    vec![
        Parcel::Field { counter: counter(), nothing: () },
        Parcel::Whole(counter()),
        Parcel::Flattened(Flattened { label: "flat".to_owned(), rest }),
        Parcel::Untagged { inner: Untagged::Handle(Wrapper(Some(counter()))) },
        Parcel::Adjacent { inner: Adjacent::Handle(counter()) },
        Parcel::External { inner: Ok((1, counter())) },
    ]
}

#[tokio::test]
async fn a_handle_crosses_in_every_representation_at_any_depth() {
    let guest = subject().await;
    let nested = parcels().into_iter().map(|parcel| Parcel::Nested { inner: vec![Some(parcel)] });
    for parcel in parcels().into_iter().chain(nested) {
        let back: Parcel = guest.call("open_parcel", (parcel,)).await.unwrap();
        let [counter] = back.counters()[..] else { panic!("the handle is gone") };
        assert_eq!(counter.add(1).await.unwrap(), 2);
    }
}

#[tokio::test]
async fn channel_ends_workers_and_guests_cross_in_a_tagged_enum() {
    let (host, guest) = subject_with(|_| {}).await;
    let (sender, receiver) = host.node().channel(1).await.unwrap();
    let address = host.node().host_address().await.unwrap();
    let inner = vec![
        Some(Parcel::Sender(sender)),
        Some(Parcel::Ends { receiver, worker: address, guest: guest.clone().into() }),
    ];
    let back = guest.call("open_parcel", (Parcel::Nested { inner },)).await.unwrap();
    let Parcel::Nested { mut inner } = back else { panic!("it is another case") };
    let [Some(Parcel::Sender(sender)), Some(Parcel::Ends { receiver, worker, guest })] =
        &mut inner[..]
    else {
        panic!("they are other cases")
    };
    sender.send(7).await.unwrap();
    assert_eq!((receiver.next().await.unwrap().unwrap(), *worker), (7, address));
    assert_eq!(guest.call::<i64>("add", (1, 2)).await.unwrap(), 3);
}

#[test]
fn a_buffered_handle_is_the_same_bytes_and_is_never_taken_for_data() {
    let payload = Payload::of(Untagged::Handle(Wrapper(Some(counter())))).unwrap();
    assert_eq!(payload.cbor, b"\xdaisol\x00");
    assert!(matches!(payload.clone().into_result(), Ok(Untagged::Handle(Wrapper(Some(_))))));
    assert!(payload.clone().into_result::<ciborium::Value>().unwrap().is_tag());
    fails(payload.into_result::<Value>(), ErrorKind::Mismatch, &[]);
    assert!(matches!(Payload::of("0").unwrap().into_result(), Ok(Untagged::Text(_))));
}

#[tokio::test]
async fn an_error_whose_value_holds_a_handle_says_why_that_is_left_out() {
    let guest = subject().await;
    for (function, message) in [("fail_with_handle", "Some(Handle"), ("fail_like", "ask another")] {
        let words = [message, "value is left out: a handle can only be an argument or a result"];
        let error = fails(guest.call::<()>(function, (counter(),)).await, ErrorKind::App, &words);
        assert!(error.value::<ciborium::Value>().is_none());
    }
}

#[tokio::test]
async fn what_serde_cannot_buffer_crosses_in_an_adjacently_tagged_enum() {
    #[derive(Debug, Serialize, Deserialize)]
    #[serde(tag = "kind")]
    enum Buffered {
        Address { value: IpAddr },
        Wide { value: u128 },
    }
    let (guest, address) = (subject().await, IpAddr::from([192, 0, 2, 1]));
    for value in [Buffered::Address { value: address }, Buffered::Wide { value: 1 }] {
        fails(Payload::of(value).unwrap().into_result::<Buffered>(), ErrorKind::Mismatch, &[]);
    }
    let collapsed = Payload::of(Some(None::<u8>)).unwrap().into_result::<Option<Option<u8>>>();
    assert_eq!(collapsed.unwrap(), None);
    for value in [
        Unbuffered::Address(address),
        Unbuffered::Wide(u128::MAX),
        Unbuffered::Limit(Change::Keep),
        Unbuffered::Limit(Change::Clear),
    ] {
        assert_eq!(guest.call::<Unbuffered>("echo_unbuffered", (&value,)).await.unwrap(), value);
    }
    let ratio = json!({"kind": "Ratio", "value": 1e39});
    fails(guest.call::<Value>("echo_unbuffered", (ratio,)).await, ErrorKind::Mismatch, &["`f32`"]);
}

#[tokio::test]
async fn a_number_that_overflows_an_f32_is_a_mismatch() {
    let guest = subject().await;
    let echo = |figures, last| guest.call::<ciborium::Value>("echo_floats", (1e300, figures, last));
    let words = ["argument 3 (`last`)", "-1e39 does not fit `f32`"];
    fails(echo(json!([]), -1e39).await, ErrorKind::Mismatch, &words);
    let figures = json!([{"Line": [1, 1e300]}, {"Circle": 1e39}]);
    fails(echo(figures, 0.0).await, ErrorKind::Mismatch, &["argument 2", "does not fit `f32`"]);
    for last in [f32::MAX.into(), f64::INFINITY, f64::NAN, 1e-300, 0.1] {
        echo(json!([]), last).await.unwrap();
    }
    let result = guest.call::<(f32, Vec<()>, f32)>("echo_floats", (1e300, json!([]), 0)).await;
    fails(result, ErrorKind::Mismatch, &["the result", "does not fit `f32`"]);
}

#[tokio::test]
async fn a_whole_string_takes_its_own_size_of_the_guests_memory() {
    const LENGTH: usize = 10_000_000;
    let (_, guest) = subject_with(|config| config.limits.memory = 13 << 20).await;
    let text = "é".repeat(LENGTH / 2);
    assert_eq!(guest.call::<usize>("measure_text", (1, &text, "ab")).await.unwrap(), LENGTH + 3);
    assert_eq!(guest.call::<usize>("measure_text", (1, "ab", &text)).await.unwrap(), LENGTH + 3);
    assert!(guest.call::<String>("pass_text", (text.clone(),)).await.unwrap() == text);
    assert_eq!(guest.call::<String>("make_text", (LENGTH,)).await.unwrap().len(), LENGTH);
}
