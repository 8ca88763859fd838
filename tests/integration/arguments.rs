//! How the command reads arguments: by the function's signature, and as it prints them.

use std::collections::BTreeMap;

use isolatch::ErrorKind;
use isolatch::unstable::cbor::readings::{Argument, MARK};
use isolatch_guests::{FOREIGN, MATH, ORDERS, SUBJECT};
use serde::de::IgnoredAny;

use crate::support::command::{feed, run};
use crate::support::load;

const ID: &str = "67e55044-10b1-426f-9247-bb680e5fe0c8";
const ID_PRINTED: &str = "[103,229,80,68,16,177,66,111,146,71,187,104,14,95,224,200]";

#[track_caller]
fn echoes(guest: &str, function: &str, argument: &str, printed: &str) {
    run(&["call", guest, function, "--", argument]).prints(&format!("{printed}\n"));
}

#[test]
fn a_string_parameter_takes_its_argument_as_it_is_written() {
    for text in ["1.10", "123", "01234", "1e3", "true", "null", "[1, 2]", " 7 ", "1e999"] {
        echoes(SUBJECT, "echo_text", text, &format!("{text:?}"));
    }
    echoes(SUBJECT, "echo_text", r#""12""#, r#""12""#);
    echoes(SUBJECT, "echo_optional_text", "1.10", r#""1.10""#);
    echoes(SUBJECT, "echo_optional_text", "null", "null");
    let point = r#"{"x": 1, "YAxis": 2, "note": 1.10}"#;
    echoes(FOREIGN, "shapes#flip", point, r#"{"x":2,"y-axis":1,"note":"1.10"}"#);
    run(&["call", FOREIGN, "misbehave", "1.10"]).fails(1, "asked to 1.10");
}

#[test]
fn a_type_that_the_signature_only_names_is_read_by_the_guest() {
    run(&["call", ORDERS, "hidden", "1.10", "NaN", "007"]).prints("[\"1.10\",\"NaN\",7]\n");
    run(&["call", ORDERS, "hidden", "{}", "1", "null"]).prints("[\"{}\",1.0,null]\n");
    run(&["call", ORDERS, "hidden", "a", "cheap", "1"]).fails(1, "argument 2 (`price`)");
    run(&["call", ORDERS, "hidden", "1", "1", "1", "1"]).fails(1, "too many arguments");
}

#[test]
fn a_type_that_takes_several_kinds_of_value_still_gets_json() {
    echoes(ORDERS, "either", "1.10", "1.1");
    echoes(ORDERS, "either", r#""1.10""#, r#""1.10""#);
    echoes(ORDERS, "either", "007", r#""007""#);
}

#[test]
fn a_number_is_exact_or_refused() {
    run(&["call", MATH, "add", "12.0", "+1e3"]).prints("1012\n");
    for number in ["1.5", "1,500", "1.000", r#""3""#, "9223372036854775808", "1e99"] {
        run(&["call", MATH, "add", number, "1"]).fails(1, "argument 1 (`a`)");
    }
}

#[test]
fn what_is_printed_is_read_back() {
    let printed = [
        ("wide", &*format!("[{},{}]", u128::MAX, i128::MIN)),
        ("address", r#"{"V4":[127,0,0,1]}"#),
        ("id", ID_PRINTED),
        ("counts", r#"{"7":"8","12":"a"}"#),
        ("pairs", r#"{"[1,-2]":"NaN","[a,3]":"-inf","[\"a,b\",4]":0.5}"#),
    ];
    for (function, value) in printed {
        echoes(ORDERS, function, value, value);
    }
    run(&["call", FOREIGN, "shapes#show", r#"{"weight": "inf"}"#, "[]", "1", r#""NaN""#])
        .prints("\"Figure::Weight(inf) 0 1 Some(NaN)\"\n");
}

#[test]
fn what_is_printed_is_read_back_at_any_depth_and_through_serdes_buffer() {
    let sample = run(&["call", ORDERS, "sample"]).stdout;
    run(&["call", ORDERS, "everything", &sample]).prints(&sample);
    let row = format!("{{\"ok\":{}}}\n", sample.trim());
    feed(&["map", ORDERS, "everything"], &sample).prints(&row);

    let faulty = sample.replace(r#""Wide""#, r#""Broad""#);
    run(&["call", ORDERS, "everything", &faulty]).fails(1, "unknown variant `Broad`");
}

#[test]
fn an_address_or_an_id_is_read_as_people_write_it() {
    echoes(ORDERS, "address", "127.0.0.1", r#"{"V4":[127,0,0,1]}"#);
    echoes(ORDERS, "id", ID, ID_PRINTED);
    echoes(ORDERS, "id", &"1".repeat(32), &format!("{:?}", [17; 16]).replace(' ', ""));
    run(&["call", ORDERS, "address", "127.0.0"]).fails(1, "invalid IP address");

    let sample = run(&["call", ORDERS, "sample"]).stdout;
    let typed = sample
        .replace(r#""{V4:[10,0,0,1]}""#, r#""10.0.0.1""#)
        .replace(r#"{"V4":[[10,0,0,1],80]}"#, r#""10.0.0.1:80""#);
    assert_ne!(typed, sample);
    run(&["call", ORDERS, "everything", &typed]).prints(&sample);
}

#[tokio::test]
async fn a_call_from_the_library_is_as_strict_as_ever() {
    let (_host, guest) = load(ORDERS, |_| {}).await;
    let keys = BTreeMap::from([("7", "a")]);
    // The last buffer of a call is its data, even if it looks like other readings.
    let mut forged = MARK.to_vec();
    Argument { index: 0, plain_length: 2, kinds: 0, cbor: &[7] }.encode(&mut forged);
    for call in [
        guest.call::<IgnoredAny>("hidden", (1, 1.0, 1)),
        guest.call("hidden", ("a", "1", 1)),
        guest.call("address", ("127.0.0.1",)),
        guest.call("counts", (keys,)),
        guest.call("weigh", ("7", forged)),
    ] {
        assert_eq!(call.await.unwrap_err().kind(), ErrorKind::Mismatch);
    }
}
