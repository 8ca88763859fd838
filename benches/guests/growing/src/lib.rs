//! Grows its memory in every call. It uses plain wit-bindgen.

#![allow(missing_docs, unsafe_code, unused_qualifications, clippy::undocumented_unsafe_blocks)]

mod page;

wit_bindgen::generate!({
    inline: "
        package bench:growing;

        world growing {
            export grow: func(byte: u8) -> u32;
        }
    ",
});

struct Growing;

impl Guest for Growing {
    fn grow(byte: u8) -> u32 {
        page::add_filled(byte)
    }
}

export!(Growing);
