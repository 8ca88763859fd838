//! Calls in CSV and TSV, as spreadsheets save them.

use std::fs;

use isolatch_guests::{FOREIGN, MATH, ORDERS, SUBJECT};
use serde_json::json;
use tempfile::TempDir;

use super::{gives, map_file};
use crate::support::command::feed;

const ADD: [&str; 2] = [MATH, "add"];
const ORDER: [&str; 2] = [ORDERS, "order"];
const HEADER: &str = "sku,unit_price,quantity,in_stock,note";

#[test]
fn a_table_is_read_however_a_spreadsheet_saved_it() {
    let rows = json!([["01234", 1.5, 2, true, "grün; 5 €"], ["1.10", 1234.5, 3, false, null]]);
    let plain = format!("{HEADER}\n01234,1.5,2,true,grün; 5 €\n1.10,1234.5,3,false,\n");
    let german = "Bestellungen;;;;;\r\n;;;;;\r\nNote;In Stock;Extra;Quantity;Unit Price (€);SKU\r\n\
        \"grün; 5 €\";WAHR;x;2;1,5;01234\r\n;;;;;\r\n\r\n;FALSE;;3,0;1.234,5;1.10\r\n";
    let spaced = "\"SKU\" , \"Unit\nPrice\", Quantity, In-Stock, Note,\n \
        01234 , 1.5e0, 2, Yes, \"grün; 5 €\" ,\n1.10, \"1,234.5\", 3, 0\n";
    let tabs = plain.replace(',', "\t");
    let utf16 =
        |text: &str, order: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(order).collect();
    let windows = german.chars().map(|c| if c == '€' { 0x80 } else { c as u8 }).collect();
    let forms: [Vec<u8>; 10] = [
        plain.replace('\n', "\r").into(),
        format!("\u{feff}{plain}").into(),
        format!("sep=|\n{}", plain.replace(',', "|")).into(),
        format!("\"Orders, \"\"all\nQuantity,2\n\n{plain}").into(),
        utf16(&format!("\u{feff}{tabs}"), u16::to_le_bytes),
        utf16(&tabs, u16::to_be_bytes),
        german.into(),
        windows,
        spaced.into(),
        plain.into(),
    ];
    for form in forms {
        gives(&map_file(&ORDER, "orders.csv", &form), &rows);
        gives(&feed(&["map", ORDERS, "order"], &form), &rows);
    }
}

#[test]
fn a_component_without_the_sdk_takes_a_table_too() {
    let table =
        "Tiny,Maybe,Figure,Access\n-1,\"0,5\",Dot,[]\n2,,\"{\"\"label\"\":1.10}\",[\"read\"]\n";
    let rows = json!(["Figure::Dot 0 -1 Some(0.5)", "Figure::Label(\"1.10\") 1 2 None"]);
    gives(&feed(&["map", FOREIGN, "shapes#show"], table), &rows);
}

#[test]
fn a_cell_is_read_by_a_type_that_the_signature_only_names() {
    let table = "code;price;count\n01234;1,5;\n1.10;2;3,0\n;-0,5;1\nx;1.500;1\nx;1,500;1\n";
    let rows = json!([["01234", 1.5, null], ["1.10", 2.0, 3], ["", -0.5, 1], "!row 5", "!row 6"]);
    gives(&feed(&["map", ORDERS, "hidden"], table), &rows);
}

#[test]
fn a_number_that_could_be_two_is_refused_with_its_row_and_column() {
    let ambiguous = |row, text| format!("!row {row}, column 2 (`Price`): `{text}` is ambiguous");
    let double = |table, flags: &[&str]| feed(&[&["map", ORDERS, "double"], flags].concat(), table);
    let table = "Item;Price\na;1,5\n\nb;1,500\nc;1.500\nd;0,500\n";
    gives(&double(table, &[]), &json!([3.0, ambiguous(4, "1,500"), ambiguous(5, "1.500"), 1.0]));
    gives(&double(table, &["--decimal", "comma"]), &json!([3.0, 3.0, 3000.0, 1.0]));
    gives(&double(table, &["--decimal", "point"]), &json!(["!row 2", 3000.0, 3.0, "!row 6"]));
    gives(&double("Item,Price\na,1.500\nb,\"1,500\"", &[]), &json!([3.0, ambiguous(3, "1,500")]));
    gives(&double("Item\tPrice\na\t1.500\nb\t2,5\n", &[]), &json!([ambiguous(2, "1.500"), 5.0]));
    gives(&double("Item;Price\na;1.500\nb;2.5\n", &[]), &json!([3.0, 5.0]));
    let whole = feed(&["map", MATH, "add"], "a,b\n1.000,1\n\"1,000\",1\n1.23457E+11,1\n1.5,1");
    gives(&whole, &json!(["!ambiguous", "!ambiguous", "!rounded", "!not a whole number"]));
}

#[test]
fn a_bad_row_says_why_and_costs_no_other() {
    let bad = [
        ("a,n/a,1,true,", "row 2, column 2 (`unit_price`): `n/a` is not a number"),
        ("a,1,,true,", "row 2, column 3 (`quantity`): it is empty"),
        ("a,1,-1,true,", "row 2: argument 3 (`quantity`)"),
        ("a,1,1,maybe,", "row 2, column 4 (`in_stock`): `maybe` should be"),
        ("a,1", "row 2, column 3 (`quantity`): the row ends before it"),
        ("a,1,1,true,x,y", "row 2 has 6 cells, and the header has 5"),
        ("a,1,500,1,true,", "row 2 has 6 cells, and the header has 5"),
        ("a,1,1,true,\"open", "row 2, column 5 (`note`): its quote is not closed"),
        ("\"a\"b,1,1,true,", "row 2, column 1 (`sku`): text follows its closing quote"),
        (HEADER, "row 2 repeats the header"),
    ];
    for (row, words) in bad {
        let table = format!("{HEADER}\n{row}\nb,1,1,true,\nc,1,1,true,\" x\r\n\"\"y\"\nd,1,1,?,");
        let (b, c) = (json!(["b", 1.0, 1, true, null]), json!(["c", 1.0, 1, true, " x\r\n\"y"]));
        let rows = json!([format!("!{words}"), b, c, "!row 5 (line 6), column 4"]);
        gives(&map_file(&ORDER, "orders.csv", table), &rows);
    }
    let mixed = map_file(&[SUBJECT, "echo_text"], "a.csv", b"text\ngr\xc3\xbcn\ngr\xfcn\nred");
    gives(&mixed, &json!(["grün", "!row 3, column 1 (`text`): it is not UTF-8", "red"]));
}

#[test]
fn a_row_is_bounded_and_a_file_of_open_quotes_is_read_once() {
    let folder = TempDir::new().unwrap();
    let config = folder.path().join("config.toml");
    fs::write(&config, "limits.payload = 1024").unwrap();
    let table = format!("a,b\n{}\n\"1,2\n{}", "1".repeat(5000), "1,2\n".repeat(300));
    let mut rows = vec![json!("!row 2 is longer than `limits.payload`"), json!("!not closed")];
    rows.resize(302, json!(3));
    gives(
        &map_file(&[MATH, "add", "--config", config.to_str().unwrap()], "a.csv", table),
        &rows.into(),
    );

    let table = format!("a,b\n{}{}\n1,2", "1\",\"2\n".repeat(30_000), ",".repeat(70_000));
    let rows = map_file(&ADD, "a.csv", table).rows();
    assert_eq!((rows.len(), &rows[30_001]), (30_002, &json!({"ok": 3})));
}

#[test]
fn a_header_that_will_not_do_is_explained_before_any_call() {
    let missing = "no column for `b`: line 2 has `a`, `c`";
    map_file(&ADD, "sums.csv", "Sums\na,c\n1,2").fails(2, missing);
    feed(&["map", MATH, "add"], "Sums\na,c\n1,2").fails(2, missing);
    map_file(&ADD, "sums.csv", "1,2\n3,4").fails(2, "no column for `a`, `b`");
    map_file(&ADD, "sums.csv", "a,b,A\n1,2,3").fails(2, "columns 1 and 3 of the header");
    gives(&map_file(&ADD, "sums.csv", "x,a,x,b\n0,1,0,2"), &json!([3]));
    for empty in ["", "a,b\n"] {
        map_file(&ADD, "sums.csv", empty).prints("");
    }
}

#[test]
fn a_table_of_one_column_is_told_from_bare_values() {
    let echo = [SUBJECT, "echo_text"];
    gives(&map_file(&echo, "a", "Text\n01234\nSmith, J"), &json!(["01234", "Smith, J"]));
    gives(&map_file(&echo, "a", "word\ntext\nmore"), &json!(["word", "text", "more"]));
    gives(&map_file(&echo, "a", "Title\nid,text\n1,a"), &json!(["a"]));
    gives(&map_file(&echo, "a.csv", "Title\ntext\na"), &json!(["a"]));
    gives(&map_file(&echo, "a.csv", "Text\n\nid,text\n1,a"), &json!(["a"]));
    gives(&feed(&["map", SUBJECT, "echo_text", "--format", "jsonl"], "text"), &json!(["text"]));
    gives(
        &feed(&["map", SUBJECT, "echo_text", "--format", "csv"], "\"text\"\n[1]"),
        &json!(["[1]"]),
    );
    gives(&map_file(&[ORDERS, "double"], "a", "Prices\nprice\n1,5"), &json!([3.0]));
}
