//! Calls in JSON: on lines, by name, bare, and in one array.

use std::fs;

use isolatch_guests::{FOREIGN, MATH, ORDERS, SUBJECT};
use serde_json::json;
use tempfile::TempDir;

use super::{gives, map_file};
use crate::support::command::feed;

const ADD: [&str; 2] = [MATH, "add"];

#[test]
fn an_object_gives_the_arguments_by_name_in_any_spelling() {
    let lines = r#"{"sku": "01", "unit-price": 1.5, "quantity": 2, "in_stock": true, "note": 1.10}
        {"InStock": false, "Quantity": 3, "unitPrice": 2, "SKU": 7}
        {"sku": "a", "unit_price": 1, "quantity": 1}
        {"sku": "a", "unit_price": 1, "quantity": 1, "in_stock": true, "notes": "x"}
        {"sku": "a", "unit_price": 1, "UnitPrice": 1}
        {"sku": "a", "unit_price": 1, "quantity": "1", "in_stock": true}"#;
    let rows = json!([
        ["01", 1.5, 2, true, "1.10"],
        ["7", 2.0, 3, false, null],
        "!line 3: `in_stock` is missing",
        "!line 4: there is no parameter `notes`; the function has `sku`, `unit_price`",
        "!line 5: `unit_price` is given twice",
        "!line 6: argument 3 (`quantity`)",
    ]);
    gives(&feed(&["map", ORDERS, "order"], lines), &rows);
    gives(&feed(&["map", FOREIGN, "shapes#divide"], r#"{"b": 2, "a": 8}"#), &json!([4]));
}

#[test]
fn a_function_of_one_argument_takes_it_bare() {
    let lines = "01234\n1.10\nplain, words\n\"a\\n\"\n[\"b\"]\n{\"text\": \"c\"}\n[oops\n";
    let rows = json!(["01234", "1.10", "plain, words", "a\n", "b", "c", "!line 7 is not JSON"]);
    gives(&feed(&["map", SUBJECT, "echo_text"], lines), &rows);
    gives(&feed(&["map", ORDERS, "double"], "1.5\n1,500\n-2"), &json!([3.0, "!line 2", -4.0]));
    gives(&feed(&["map", ORDERS, "address"], "10.0.0.1"), &json!([{"V4": [10, 0, 0, 1]}]));
}

#[test]
fn an_object_is_the_only_argument_unless_it_holds_just_that() {
    let flipped = json!({"x": 2, "y-axis": 1, "note": null});
    let lines = "{\"x\":1,\"y-axis\":2}\n{\"point\":{\"x\":1,\"y-axis\":2}}";
    gives(&feed(&["map", FOREIGN, "shapes#flip"], lines), &json!([flipped, flipped]));
    let lines = "{\"7\":\"a\"}\n{\"value\":{\"8\":\"b\"}}\n{}";
    gives(&feed(&["map", ORDERS, "counts"], lines), &json!([{"7": "a"}, {"8": "b"}, {}]));
    gives(&feed(&["map", SUBJECT, "echo_optional_text"], "{}\nnull"), &json!([null, null]));
}

#[test]
fn an_array_over_several_lines_is_a_list_of_calls() {
    let calls = json!([[1, 2], {"a": 3, "b": 4}]);
    let pretty = serde_json::to_string_pretty(&calls).unwrap();
    let unindented: String = pretty.lines().map(|line| format!("{}\r", line.trim())).collect();
    let others = [
        "[[1, 2],\n {\"a\": 3, \"b\": 4}]",
        "[\n[1, 2]\n, [3, 4]\n]",
        "[{\n\"a\":1,\"b\":2},[3,4]]",
    ];
    for text in others.into_iter().chain([&*pretty, &unindented]) {
        gives(&feed(&["map", MATH, "add"], text), &json!([3, 7]));
    }
    gives(
        &feed(&["map", SUBJECT, "echo_text"], "[\n\"a]\\\"\",\n1.10\n]"),
        &json!(["a]\"", "1.10"]),
    );
    feed(&["map", MATH, "add"], "[\n]\n").prints("");
}

#[test]
fn an_array_on_one_line_is_one_call_unless_the_file_says_otherwise() {
    let calls = "[[1, 2], [3, 4]]\n";
    gives(&feed(&["map", MATH, "add"], calls), &json!(["!give `--format json`"]));
    gives(&feed(&["map", MATH, "add", "--format", "json"], calls), &json!([3, 7]));
    gives(&map_file(&ADD, "calls.JSON", calls), &json!([3, 7]));
    gives(&map_file(&ADD, "calls.json", "[1, 2]"), &json!([3]));
    gives(&map_file(&[FOREIGN, "reverse"], "calls.json", "[[1, 2]]"), &json!([[2, 1]]));
    for name in ["calls.json", "calls.csv", "calls.tsv"] {
        gives(&map_file(&ADD, name, "oops\n[1, 2]\n[3, 4]\n"), &json!(["!line 1", 3, 7]));
    }
}

#[test]
fn calls_may_each_be_spread_over_lines() {
    let text = "{\n  \"a\": 1,\n  \"b\": 2\n}\n[\n  3,\n  4\n]\n{\n  \"a\": 5,\n  \"b\": 6\n}\n";
    gives(&feed(&["map", MATH, "add"], text), &json!([3, 7, 11]));
    gives(&feed(&["map", MATH, "add"], "[1,\r2]\n[3,\r4]\n"), &json!([3, 7]));
    let strict = feed(&["map", MATH, "add", "--format", "jsonl"], "[\n[1, 2]\n]");
    gives(&strict, &json!(["!line 1 is not JSON", 3, "!line 3 is not JSON"]));
}

#[test]
fn a_malformed_first_line_costs_no_other() {
    for first in ["[", "{", "[1,", "[1, 2", "[[1, 2],", "{\"a\": 1,", "{\"a\": \"x", "a", "\"a"] {
        let mapped = feed(&["map", MATH, "add"], format!("{first}\n[1, 2]\n{{\"a\":3,\"b\":4}}\n"));
        gives(&mapped, &json!(["!line 1 is not JSON", 3, 7]));
    }
}

#[test]
fn a_malformed_item_costs_no_other() {
    let items =
        [r#"{"a": oops}"#, r#"{"a": 1, "b": 2"#, r#"{"a": "1, "b": 2}"#, "[1, 2", "nul", "7"];
    for item in items {
        let text = format!("[\n  {item},\n  [1, 2],\n  {{\"a\": 3, \"b\": 4}},\n]");
        gives(&map_file(&ADD, "calls", text), &json!(["!item 1 (line 2)", 3, 7]));
    }
    let cut_short = map_file(&ADD, "calls", "[\n  [1, 2],\n  [3,");
    gives(&cut_short, &json!([3, "!item 2 (line 3) is not JSON", "!line 1 begins an array"]));
    let deep = format!("[{}{}, 1]\n[1, 2]", "[".repeat(100_000), "]".repeat(100_000));
    gives(&map_file(&ADD, "calls", deep), &json!(["!line 1", 3]));
}

#[test]
fn the_limit_on_a_payload_bounds_an_item_and_not_the_array() {
    let folder = TempDir::new().unwrap();
    let config = folder.path().join("config.toml");
    fs::write(&config, "limits.payload = 1024").unwrap();
    let arguments = [MATH, "add", "--config", config.to_str().unwrap()];
    let text = format!("[[\"{}\"]{}]", "]".repeat(5000), ",[1,2]".repeat(300));
    let mut rows = vec![json!(3); 301];
    rows[0] = json!("!item 1 (line 1) is longer than `limits.payload`");
    gives(&map_file(&arguments, "calls.json", text), &rows.into());
}
