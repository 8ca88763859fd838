//! Values on their way into a script, and out of it.

use std::collections::BTreeMap;
use std::fmt::Debug;

use ciborium::Value;
use isolatch::{Bytes, DynamicArgs, ErrorKind, Guest};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::{JAVASCRIPT, PYTHON, interpreter, script};
use crate::support::{fails, subject};

const PY: &str = r"
from dataclasses import dataclass

@dataclass
class Item:
    name: str
    tags: list[str]

@dataclass
class Order:
    items: list[Item]
    note: str | None = None

def echo(value): return value
def kind(value): return type(value).__name__
def square(n): return n * n
def first(order: Order) -> Item: return order.items[0]
def price(item, quantity=1, *, unit='kg'): return f'{quantity} {unit} {item}'
";

const JS: &str = r"
export const echo = (value) => value;
export const kind = (value) => value?.constructor.name ?? 'null';
export const square = (n) => n * n;
export function price(item, quantity = 1, { unit = 'kg' } = {}) { return `${quantity} ${unit} ${item}`; }
";

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Item {
    name: String,
    tags: Vec<String>,
}

async fn crosses<T>(guests: &[Guest; 2], value: T, kinds: [&str; 2])
where
    T: Serialize + DeserializeOwned + PartialEq + Debug + Clone,
{
    for (guest, kind) in guests.iter().zip(kinds) {
        assert_eq!(guest.call::<T>("echo", (value.clone(),)).await.unwrap(), value);
        assert_eq!(guest.call::<String>("kind", (value.clone(),)).await.unwrap(), kind);
    }
}

async fn both() -> [Guest; 2] {
    [script(PYTHON, PY).await, script(JAVASCRIPT, JS).await]
}

#[tokio::test]
async fn each_kind_of_value_arrives_as_the_languages_own_and_comes_back() {
    let guests = both().await;
    crosses(&guests, None::<u8>, ["NoneType", "null"]).await;
    crosses(&guests, true, ["bool", "Boolean"]).await;
    for small in [0, 23, 24, -1, -25, 65_536, (1_i64 << 53) - 1, 1 - (1 << 53)] {
        crosses(&guests, small, ["int", "Number"]).await;
    }
    for large in [1 << 53, -(1 << 53), i128::from(u64::MAX), -(1 << 64), i128::MAX, i128::MIN] {
        crosses(&guests, large, ["int", "BigInt"]).await;
    }
    for float in [1.5, 2.0, -0.1, 1e300, f64::INFINITY] {
        crosses(&guests, float, ["float", "Number"]).await;
    }
    crosses(&guests, "naïve \0 日本 🦀".repeat(9000), ["str", "String"]).await;
    crosses(&guests, vec![0_u8, 255], ["bytes", "Uint8Array"]).await;
    crosses(&guests, vec![Bytes::from("a"), Bytes::new()], ["list", "Array"]).await;
    crosses(&guests, (1, "a".to_owned(), vec![Some(2), None]), ["list", "Array"]).await;
    crosses(&guests, BTreeMap::from([("__proto__".to_owned(), 1)]), ["dict", "Object"]).await;
    crosses(&guests, BTreeMap::from([((1, 2), 3)]), ["dict", "Map"]).await;
    crosses(&guests, Item { name: "tea".into(), tags: vec![] }, ["dict", "Object"]).await;
}

#[tokio::test]
async fn an_integer_can_be_of_any_size() {
    let power = |zeros| Value::Tag(2, Value::Bytes([vec![1], vec![0; zeros]].concat()).into());
    for guest in both().await {
        assert_eq!(guest.call::<Value>("square", (power(40),)).await.unwrap(), power(80));
    }
}

#[tokio::test]
async fn a_dataclass_crosses_as_a_map_both_ways() {
    let guest = script(PYTHON, PY).await;
    let tea = Item { name: "tea".into(), tags: vec!["green".into()] };
    let order = BTreeMap::from([("items", [&tea])]);
    assert_eq!(guest.call::<Item>("first", (order,)).await.unwrap(), tea);
    let wrong = serde_json::json!({"items": [tea, {"name": "x"}]});
    fails(
        guest.call::<Item>("first", (wrong,)).await,
        ErrorKind::Mismatch,
        &["`order`.items[1]", "'tags'"],
    );
}

#[tokio::test]
async fn named_arguments_go_to_the_parameters_of_those_names() {
    for guest in both().await {
        let price = |arguments| guest.call::<String>("price", arguments);
        let tea = || DynamicArgs::new().with("tea");
        assert_eq!(price(tea().named("unit", "g")).await.unwrap(), "1 g tea");
        assert_eq!(
            price(DynamicArgs::new().named("quantity", 2).named("item", "a")).await.unwrap(),
            "2 kg a"
        );
        fails(
            price(tea().named("item", "b")).await,
            ErrorKind::Mismatch,
            &["item", "it takes (item"],
        );
        fails(
            price(tea().named("unit", "g").with(2)).await,
            ErrorKind::Mismatch,
            &["cannot follow"],
        );
        fails(
            guest.call::<()>("echo", DynamicArgs::new().named("x", 1)).await,
            ErrorKind::Mismatch,
            &["(value)"],
        );
    }
    let named = DynamicArgs::new().named("a", 1).named("b", 2);
    fails(subject().await.call::<i64>("add", named).await, ErrorKind::Mismatch, &["only a script"]);
}

#[tokio::test]
async fn what_cannot_cross_is_a_mismatch_that_names_its_place() {
    let (python, javascript) = (interpreter(PYTHON).await, interpreter(JAVASCRIPT).await);
    for (interpreter, code, words) in [
        (&python, "{'rows': [1, {2}]}", "result['rows'][1]: a value of type `set`"),
        (&python, "[lambda: 1]", "result[0]: a value of type `function`"),
        (&python, "a = []; a.append(a); a", "holds itself"),
        (&python, r"['\ud800']", "result[0]: text with half"),
        (&javascript, "({ rows: [1, Symbol()] })", "result.rows[1]: a symbol"),
        (&javascript, "[() => 1]", "result[0]: a function"),
        (&javascript, "[Promise.resolve()]", "`await` missing"),
        (&javascript, "var a = []; a.push(a); a", "holds itself"),
        (&javascript, r"['\ud800']", "result[0]: text with half"),
    ] {
        fails(interpreter.eval::<Value>(code).await, ErrorKind::Mismatch, &[words]);
    }
    fails(python.eval::<u8>("'text'").await, ErrorKind::Mismatch, &["u8"]);
}
