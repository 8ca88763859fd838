//! The web's rules for URLs and text encodings, from the crates that Servo and Firefox use.

use std::cell::RefCell;

use encoding_rs::{DecoderResult, Encoding};
use rquickjs::convert::List;
use rquickjs::function::Func;
use rquickjs::{Exception, Function, Object, Result, TypedArray};
use url::{Url, quirks};

use crate::encode::bytes;
use crate::engine::ctx;

type Bytes = TypedArray<'static, u8>;
type Pairs = Vec<List<(String, String)>>;

pub fn add_to(native: &Object<'static>) -> Result<()> {
    native.set("parseUrl", Func::from(parse_url))?;
    native.set("changeUrl", Func::from(change_url))?;
    native.set("parseQuery", Func::from(parse_query))?;
    native.set("writeQuery", Func::from(write_query))?;
    native.set("encodeText", Func::from(|text: String| Bytes::new(ctx(), text)))?;
    native.set("newDecoder", Func::from(new_decoder))?;
    let name =
        |label: String| Encoding::for_label_no_replacement(label.as_bytes()).map(Encoding::name);
    native.set("encodingName", Func::from(name))
}

fn parse_url(text: String, base: Option<String>) -> Result<Option<Object<'static>>> {
    let url = base.map_or_else(|| Url::parse(&text), |base| Url::parse(&base)?.join(&text));
    url.ok().map(|url| parts(&url)).transpose()
}

fn parts(url: &Url) -> Result<Object<'static>> {
    let parts = Object::new(ctx())?;
    let all = [
        ("href", quirks::href(url)),
        ("origin", &quirks::origin(url)),
        ("protocol", quirks::protocol(url)),
        ("username", quirks::username(url)),
        ("password", quirks::password(url)),
        ("host", quirks::host(url)),
        ("hostname", quirks::hostname(url)),
        ("port", quirks::port(url)),
        ("pathname", quirks::pathname(url)),
        ("search", quirks::search(url)),
        ("hash", quirks::hash(url)),
    ];
    all.into_iter().try_for_each(|(name, text)| parts.set(name, text)).map(|()| parts)
}

/// A value that does not suit the part leaves the URL as it was.
fn change_url(href: String, part: String, value: String) -> Result<Option<Object<'static>>> {
    let Ok(mut url) = Url::parse(&href) else { return Ok(None) };
    match &*part {
        "protocol" => _ = quirks::set_protocol(&mut url, &value),
        "username" => _ = quirks::set_username(&mut url, &value),
        "password" => _ = quirks::set_password(&mut url, &value),
        "host" => _ = quirks::set_host(&mut url, &value),
        "hostname" => _ = quirks::set_hostname(&mut url, &value),
        "port" => _ = quirks::set_port(&mut url, &value),
        "pathname" => quirks::set_pathname(&mut url, &value),
        "search" => quirks::set_search(&mut url, &value),
        "hash" => quirks::set_hash(&mut url, &value),
        _ => return parse_url(value, None),
    }
    parts(&url).map(Some)
}

fn parse_query(query: String) -> Pairs {
    form_urlencoded::parse(query.as_bytes()).into_owned().map(List).collect()
}

fn write_query(pairs: Pairs) -> String {
    let pairs = pairs.into_iter().map(|List(pair)| pair);
    form_urlencoded::Serializer::new(String::new()).extend_pairs(pairs).finish()
}

/// Gives a function that decodes one stream, a piece at a time.
fn new_decoder(name: String, is_strict: bool, keeps_bom: bool) -> Result<Function<'static>> {
    let encoding = Encoding::for_label(name.as_bytes()).unwrap_or(encoding_rs::UTF_8);
    let new = move || match keeps_bom {
        true => encoding.new_decoder_without_bom_handling(),
        false => encoding.new_decoder_with_bom_removal(),
    };
    let decoder = RefCell::new(new());
    Function::new(ctx(), move |piece: Bytes, is_last: bool| {
        let (piece, mut decoder) = (bytes(&piece), decoder.borrow_mut());
        let mut text =
            String::with_capacity(decoder.max_utf8_buffer_length(piece.len()).unwrap_or(0));
        let is_valid = if is_strict {
            decoder.decode_to_string_without_replacement(&piece, &mut text, is_last).0
                == DecoderResult::InputEmpty
        } else {
            _ = decoder.decode_to_string(&piece, &mut text, is_last);
            true
        };
        if is_last || !is_valid {
            *decoder = new();
        }
        let invalid = || Exception::throw_type(&ctx(), &format!("the data is not valid {name}"));
        is_valid.then_some(text).ok_or_else(invalid)
    })
}
