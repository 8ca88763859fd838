//! A guest with parameters of many types, for the command to read from text.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use isolatch_guest::{Bytes, export, function};
use serde::{Deserialize, Serialize};
use uuid::Uuid;

type Line = (String, f64, u32, bool, Option<String>);

#[function]
fn order(sku: &str, unit_price: f64, quantity: u32, in_stock: bool, note: Option<String>) -> Line {
    (sku.to_owned(), unit_price, quantity, in_stock, note)
}

/// Neither a newtype nor an alias shows in a signature what it is.
#[derive(Serialize, Deserialize)]
struct Code(String);
type Price = f64;
type Count = Option<u32>;

#[function]
fn hidden(code: Code, price: Price, count: Count) -> (Code, Price, Count) {
    (code, price, count)
}

#[function]
fn double(price: f64) -> f64 {
    2.0 * price
}

#[function]
fn weigh(amount: Count, data: Vec<u8>) -> (Count, usize) {
    (amount, data.len())
}

macro_rules! echoes {
    ($($name:ident: $ty:ty),*) => {$(
        #[function]
        fn $name(value: $ty) -> $ty {
            value
        }
    )*};
}

echoes!(
    wide: (u128, i128),
    address: IpAddr,
    id: Uuid,
    counts: BTreeMap<u32, String>,
    pairs: BTreeMap<(String, i8), f32>,
    either: Either,
    everything: Everything
);

#[derive(Serialize, Deserialize)]
#[serde(untagged)]
enum Either {
    Number(f64),
    Text(String),
}

#[derive(Serialize, Deserialize, PartialEq, Eq, PartialOrd, Ord)]
enum Key {
    Unit,
    Named { text: String, ip: Option<IpAddr> },
    Map(BTreeMap<String, Option<bool>>),
}

#[derive(Serialize, Deserialize)]
enum Case {
    Wide(u128, i128),
    Floats { all: Vec<f32> },
}

/// Serde reads these through its buffer, which asks for no type.
#[derive(Serialize, Deserialize)]
struct Buffered {
    id: Uuid,
    ip: IpAddr,
    socket: SocketAddr,
    by_number: BTreeMap<i16, String>,
    float: f64,
    bytes: Vec<u8>,
}

#[derive(Serialize, Deserialize)]
#[serde(tag = "type")]
enum Tagged {
    Host { v4: Ipv4Addr, ports: BTreeMap<u16, bool> },
}

#[derive(Serialize, Deserialize)]
struct Everything {
    ids: Option<Vec<Uuid>>,
    by_id: BTreeMap<Uuid, SocketAddr>,
    by_ip: BTreeMap<IpAddr, Bytes>,
    by_key: BTreeMap<Key, ()>,
    by_truth: BTreeMap<Option<bool>, char>,
    by_bytes: BTreeMap<Bytes, u128>,
    by_wide: BTreeMap<i128, String>,
    cases: Vec<Case>,
    tagged: Tagged,
    #[serde(flatten)]
    buffered: Buffered,
}

#[function]
fn sample() -> Everything {
    let (id, v4) = (Uuid::from_u128(u128::MAX / 7), Ipv4Addr::new(10, 0, 0, 1));
    let (v6, socket) = ("::1".parse().unwrap(), SocketAddr::new(v4.into(), 80));
    let texts = ["plain", "7", "", "a,b", "[\"\\\n]", "x:y"].map(str::to_owned);
    let named = texts.clone().map(|text| Key::Named { text, ip: Some(v6) });
    let others = [Key::Unit, Key::Map(texts.map(|text| (text, None)).into())];
    let floats = vec![f32::NAN, f32::INFINITY, f32::NEG_INFINITY, 0.1, -0.0];
    Everything {
        ids: Some(vec![id, Uuid::nil()]),
        by_id: [(id, socket)].into(),
        by_ip: [(v4.into(), Bytes::from(vec![0; 300])), (v6, Bytes::new())].into(),
        by_key: named.into_iter().chain(others).map(|key| (key, ())).collect(),
        by_truth: [(None, '1'), (Some(true), 'é')].into(),
        by_bytes: [(Bytes::from_static(&[1, 255]), u128::MAX)].into(),
        by_wide: [(i128::MIN, "NaN".to_owned()), (-1, "null".to_owned())].into(),
        cases: vec![Case::Wide(1 << 64, i128::MAX), Case::Floats { all: floats }],
        tagged: Tagged::Host { v4, ports: [(80, true)].into() },
        buffered: Buffered {
            id,
            ip: v6,
            socket,
            by_number: [(-7, "12".to_owned())].into(),
            float: f64::NEG_INFINITY,
            bytes: vec![1, 2, 3],
        },
    }
}

export!(order, hidden, double, weigh, wide, address, id, counts, pairs, either, everything, sample);
