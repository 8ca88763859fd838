//! A component with imports of its own, which knows nothing of Isolatch.

#![allow(missing_docs, unsafe_code, unused_qualifications, clippy::undocumented_unsafe_blocks)]

use tests::foreign::shapes;
use tests::importer::desk;
use tests::tallies::api::{self, Tally};

wit_bindgen::generate!({
    path: ["../foreign/world.wit", "../tallies/world.wit", "world.wit"],
    world: "tests:importer/importer",
    generate_all,
});

struct Component;

impl Guest for Component {
    fn sum(a: i64, b: i64) -> i64 {
        add(a, b)
    }

    fn look_up(key: String) -> String {
        format!("{:?}", desk::get_value(&key))
    }

    fn reverse(bytes: Vec<u8>) -> Vec<u8> {
        desk::reverse(&bytes)
    }

    fn write_notes() -> String {
        let (first, second) = (Note::new("a"), Note::new("b"));
        first.add_line("more");
        let read = first.read();
        format!("{read}, {}", desk::file(first, &second))
    }

    fn hoard_notes(count: u32) {
        drop((0..count).map(|_| Note::new("")).collect::<Vec<_>>());
    }

    fn sign(note: &Note) {
        note.add_line("signed");
    }

    fn pass_on(note: Note) -> Note {
        note
    }

    fn echo(value: Everything) -> Everything {
        shapes::echo(&value)
    }

    fn show(figure: Figure, access: Access, tiny: i8, maybe: Option<f64>) -> String {
        shapes::show(&figure, access, tiny, maybe)
    }

    fn small_results() -> String {
        let divided = [2, 0].map(|by| shapes::divide(-6, by).map_err(|refusal| refusal.code));
        format!("{} {:?} {divided:?}", shapes::negate(5), [true, false].map(shapes::check))
    }

    fn merge(a: u32, b: u32) -> u32 {
        let (a, b) = (Tally::new(a), Tally::parse(&b.to_string()).expect("it is a number"));
        api::merge(&a, &b).add_all(&[100])
    }
}

export!(Component);
