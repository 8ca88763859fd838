//! Between a value's layout in memory and the core values in which small ones are passed.

use wasmtime::{Result, ValRaw, format_err};

use super::shape::{Kind, MAX_FLAT, Shape, number, signed_number, write_number};

/// Room for the layout of whatever is passed as core values. With padding, each takes at most 8 bytes.
pub type FlatLayout = [u8; 8 * MAX_FLAT];
pub const EMPTY_LAYOUT: FlatLayout = [0; _];

/// Turns a value's layout in memory into core values. Each is widened with zeros, which is how the
/// ABI lets the cases of a variant share them.
pub fn flatten(shape: &Shape, bytes: &[u8], flat: &mut [ValRaw]) {
    let widened = |at, size| ValRaw::u64(number(&bytes[at..], size));
    match &shape.kind {
        Kind::Integer { signed: true } if shape.size < 4 => {
            flat[0] = ValRaw::u64((signed_number(bytes, shape.size) as u32).into());
        }
        Kind::String | Kind::Bytes | Kind::List(_) => {
            flat[..2].copy_from_slice(&[widened(0, 4), widened(4, 4)])
        }
        Kind::Record(fields) | Kind::Tuple(fields) => {
            let mut used = 0;
            for field in fields {
                flatten(&field.shape, &bytes[field.offset..], &mut flat[used..]);
                used += field.shape.flat;
            }
        }
        Kind::Choice(choice) => {
            flat[0] = widened(0, choice.tag);
            if let (_, Some(shape)) = &choice.cases[number(bytes, choice.tag) as usize] {
                flatten(shape, &bytes[choice.offset..], &mut flat[1..]);
            }
        }
        _ => flat[0] = widened(0, shape.size),
    }
}

/// The reverse. The guest chose the core values, so their spare bits can be anything.
pub fn unflatten(shape: &Shape, flat: &[ValRaw], bytes: &mut [u8]) -> Result<()> {
    let mut put = |at: usize, size, bits| write_number(&mut bytes[at..], size, bits);
    match &shape.kind {
        Kind::Bool => put(0, 1, (flat[0].get_u32() != 0).into()),
        Kind::String | Kind::Bytes | Kind::List(_) => {
            put(0, 4, flat[0].get_u32().into());
            put(4, 4, flat[1].get_u32().into());
        }
        Kind::Record(fields) | Kind::Tuple(fields) => {
            let mut used = 0;
            for field in fields {
                unflatten(&field.shape, &flat[used..], &mut bytes[field.offset..])?;
                used += field.shape.flat;
            }
        }
        Kind::Choice(choice) => {
            let index = flat[0].get_u32();
            let case = choice.cases.get(index as usize);
            let (_, value) = case.ok_or_else(|| format_err!("a value has no case {index}"))?;
            put(0, choice.tag, index.into());
            if let Some(shape) = value {
                unflatten(shape, &flat[1..], &mut bytes[choice.offset..])?;
            }
        }
        _ if shape.size == 8 => put(0, 8, flat[0].get_u64()),
        _ => put(0, shape.size, flat[0].get_u32().into()),
    }
    Ok(())
}
