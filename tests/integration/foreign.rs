//! Components that were built without the SDK.

use isolatch::{Bytes, ErrorKind, Guest};
use isolatch_guests::FOREIGN;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::support::{SOON, component, fails, load};

async fn foreign() -> Guest {
    load(FOREIGN, |_| {}).await.1
}

pub fn everything() -> Value {
    json!({
        "truth": true,
        "signed": [i8::MIN, i16::MIN, i32::MIN, i64::MIN],
        "unsigned": [u8::MAX, u16::MAX, u32::MAX, u64::MAX],
        "floats": [1.5, -0.1],
        "letter": "🦀",
        "text": "größer",
        "raw-bytes": [0, 255],
        "words": [[], ["a", ""], ["b"]],
        "colour": "sky-blue",
        "access": ["write", "run-as-root"],
        "figures": ["dot", {"circle": 2.5}, {"label": "x"}, {"span": [-1, 2]}, {"weight": 0.1}, {"small": -7}],
        "maybe": null,
        "outcome": {"Err": 9},
    })
}

#[tokio::test]
async fn every_wit_type_survives_a_round_trip() {
    let (guest, mut sent) = (foreign().await, everything());
    for _ in 0..2 {
        let back: ciborium::Value = guest.call("shapes#echo", (&sent,)).await.unwrap();
        assert_eq!(serde_json::to_value(back).unwrap(), sent);
        (sent["maybe"], sent["outcome"], sent["access"]) =
            (json!(7), json!({"Ok": "fine"}), json!([]));
    }
}

#[tokio::test]
async fn each_case_of_a_variant_crosses_as_a_parameter() {
    let guest = foreign().await;
    for (figure, shown) in [
        (json!("dot"), "Dot"),
        (json!({"circle": 2.5}), "Circle(2.5)"),
        (json!({"label": "x"}), "Label(\"x\")"),
        (json!({"span": [-1, u64::MAX]}), "Span((-1, 18446744073709551615))"),
        (json!({"weight": 3}), "Weight(3.0)"),
        (json!({"small": -7}), "Small(-7)"),
    ] {
        let text: String =
            guest.call("shapes#show", (figure, ["run-as-root"], -3, 0.5)).await.unwrap();
        assert_eq!(text, format!("Figure::{shown} 256 -3 Some(0.5)"));
    }
    assert_eq!(guest.call::<i8>("shapes#negate", (5,)).await.unwrap(), -5);
}

#[tokio::test]
async fn the_greatest_f32_and_infinity_fit_an_f32() {
    let guest = foreign().await;
    for radius in [f32::MAX, f32::INFINITY] {
        let figure = std::collections::BTreeMap::from([("circle", radius)]);
        let text: String = guest.call("shapes#show", (figure, ["a"], 0, ())).await.unwrap();
        assert!(text.contains(&format!("Circle({radius:?})")), "{text}");
    }
}

#[tokio::test]
async fn rust_types_stand_for_records() {
    #[derive(Serialize)]
    struct Sent {
        x: i32,
        y_axis: i32,
    }
    #[derive(Debug, PartialEq, Deserialize)]
    #[serde(rename_all = "kebab-case")]
    struct Back {
        x: i32,
        y_axis: i32,
        note: Option<String>,
    }
    let back: Back =
        foreign().await.call("shapes#flip", (Sent { x: 1, y_axis: 2 },)).await.unwrap();
    assert_eq!(back, Back { x: 2, y_axis: 1, note: None });
}

#[tokio::test]
async fn a_function_is_called_by_its_export_name() {
    let guest = foreign().await;
    for name in
        ["tests:foreign/shapes@0.3.0#divide", "tests:foreign/shapes#divide", "shapes#divide"]
    {
        assert_eq!(guest.call::<i64>(name, (6, 3)).await.unwrap(), 2);
    }
    guest.call::<()>("misbehave", ("nothing",)).await.unwrap();
    fails(
        guest.call::<()>("divide", ()).await,
        ErrorKind::NotFound,
        &["`tests:foreign/shapes@0.3.0#divide`"],
    );
}

/// As a list of numbers each of these bytes would take two, and so pass the limit.
#[tokio::test]
async fn a_list_of_bytes_crosses_at_its_own_size() {
    let (_, guest) = load(FOREIGN, |config| config.limits.payload = 1 << 20).await;
    let data: Vec<u8> = (0..1_000_000).map(|n| 100 + (n % 101) as u8).collect();
    let back: Bytes = guest.call("reverse", (&data,)).await.unwrap();
    assert!(back.iter().eq(data.iter().rev()));
}

#[tokio::test]
async fn a_top_level_err_is_an_app_error_with_its_value() {
    let guest = foreign().await;
    let error =
        fails(guest.call::<i64>("shapes#divide", (1, 0)).await, ErrorKind::App, &["no divisor"]);
    assert_eq!(error.value(), Some(json!({"code": 22, "reason": "no divisor"})));
    guest.call::<()>("shapes#check", (true,)).await.unwrap();
    fails(guest.call::<()>("shapes#check", (false,)).await, ErrorKind::App, &["`err`"]);
}

#[tokio::test]
async fn a_wrong_argument_says_where_in_it_the_fault_is() {
    let guest = foreign().await;
    for (field, value, words) in [
        ("unsigned", json!([256, 0, 0, 0]), "field `unsigned`: item 0: 256 does not fit `u8`"),
        ("floats", json!([-1e39, 1e39]), "field `floats`: item 0: -1e39 does not fit `f32`"),
        ("signed", json!([1]), "found a list of 1"),
        ("letter", json!("ab"), "one character"),
        ("colour", json!("green"), "no case `green`, only `red`, `sky-blue`"),
        ("figures", json!([{"dot": 1}]), "`dot` takes no value"),
        ("access", json!(["fly"]), "no flag `fly`"),
        ("text", json!(null), "expected `string`, found null"),
        ("extra", json!(1), "no field `extra`"),
    ] {
        let mut sent = everything();
        sent[field] = value;
        let outcome = guest.call::<Value>("shapes#echo", (sent,)).await;
        fails(outcome, ErrorKind::Mismatch, &["argument 1 (`value`)", words]);
    }
    fails(
        guest.call::<i64>("shapes#divide", (1,)).await,
        ErrorKind::Mismatch,
        &["argument 2 (`b`) should be `s64`"],
    );
}

#[tokio::test]
async fn the_pool_limits_and_errors_are_the_same() {
    let (_, guest) =
        load(FOREIGN, |config| (config.pool.size, config.pool.reuse) = (Some(1), 2)).await;
    let misbehave = |how: &str| guest.call::<()>("misbehave", (how,));
    fails(misbehave("spin").timeout(SOON).await, ErrorKind::Timeout, &[]);
    fails(misbehave("hoard").await, ErrorKind::OutOfMemory, &[]);
    let error = fails(misbehave("crash").await, ErrorKind::Trap, &[]);
    assert!(error.output().contains("asked to crash"));
    for count in [1, 2, 1] {
        assert_eq!(guest.call::<u32>("count", ()).await.unwrap(), count);
    }
}

/// A component whose function `f`, of type `ty`, returns a pointer to `words`.
async fn returning(ty: &str, words: &[u32]) -> isolatch::Result<Value> {
    let data: String = words
        .iter()
        .flat_map(|word| word.to_le_bytes())
        .map(|byte| format!("\\{byte:02x}"))
        .collect();
    let wasm = component(&format!(
        r#"(component
            (core module $m
                (memory (export "memory") 1) (data (i32.const 0) "{data}")
                (func (export "f") (result i32) i32.const 0))
            (core instance $i (instantiate $m))
            (alias core export $i "memory" (core memory $memory))
            (func (export "f") (result {ty}) (canon lift (core func $i "f") (memory $memory))))"#
    ));
    load(wasm, |config| config.limits.payload = 1 << 20).await.1.call("f", ()).await
}

#[tokio::test]
async fn a_result_that_breaks_the_abi_is_a_trap() {
    assert_eq!(returning("(list u32)", &[8, 1, 77]).await.unwrap(), json!([77]));
    for (ty, words) in [
        ("(list u32)", &[8, u32::MAX][..]),
        ("(list u32)", &[9, 1]),
        ("(list u8)", &[u32::MAX, 2]),
        ("string", &[8, 1, 0xff]),
        ("(option u32)", &[2]),
        ("(list char)", &[8, 1, 0xd800]),
    ] {
        fails(returning(ty, words).await, ErrorKind::Trap, &[]);
    }
}

#[tokio::test]
async fn lists_that_overlap_cannot_describe_a_vast_result() {
    let every_list_is_this_list = [0, 4000].repeat(4000);
    for ty in ["(list (list (list (list u16))))", "(list (list (list (list u8))))"] {
        fails(
            returning(ty, &every_list_is_this_list).await,
            ErrorKind::Limit,
            &["`limits.payload`"],
        );
    }
}
