//! Takes apart a map's key that was printed from a list or a map, such as `[1,a]` or `{V4:[1,2,3,4]}`.
//!
//! That is JSON in which a string has quotes only if it needs them.

/// The items of a list, if the key is one.
pub fn items(key: &str) -> Option<impl Iterator<Item = &str>> {
    parts(key.strip_prefix('[')?.strip_suffix(']')?)
}

/// The keys and values of a map, if the key is one.
pub fn entries(key: &str) -> Option<impl Iterator<Item = (&str, &str)>> {
    fn entry(part: &str) -> Option<(&str, &str)> {
        let colon = end_of_part(part, b':')?;
        Some((&part[..colon], part.get(colon + 1..)?))
    }
    let parts = parts(key.strip_prefix('{')?.strip_suffix('}')?)?;
    parts.clone().all(|part| entry(part).is_some()).then(|| parts.filter_map(entry))
}

fn parts(inside: &str) -> Option<impl Iterator<Item = &str> + Clone> {
    // Nothing stops at a byte that no text has, so this checks the brackets of the whole.
    end_of_part(inside, 0xff)?;
    let mut rest = Some(inside).filter(|inside| !inside.is_empty());
    Some(std::iter::from_fn(move || {
        let text = rest?;
        let end = end_of_part(text, b',')?;
        rest = text.get(end + 1..);
        Some(&text[..end])
    }))
}

/// Where the first separator is that is inside no bracket or string, or else the text's end. Gives
/// `None` if those do not pair up.
fn end_of_part(text: &str, separator: u8) -> Option<usize> {
    let (mut bytes, mut open, mut in_string) = (text.bytes().enumerate(), 0_usize, false);
    while let Some((at, byte)) = bytes.next() {
        match byte {
            b'"' => in_string = !in_string,
            b'\\' if in_string => _ = bytes.next(),
            _ if in_string => {}
            b'[' | b'{' => open += 1,
            b']' | b'}' => open = open.checked_sub(1)?,
            _ if byte == separator && open == 0 => return Some(at),
            _ => {}
        }
    }
    (open == 0 && !in_string).then_some(text.len())
}
