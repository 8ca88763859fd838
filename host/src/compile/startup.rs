//! Estimates the effort for what a module's memories, tables and globals hold at the start.
//!
//! Wasmtime makes an image of what it can foresee, which is cheap for its size. For the rest it compiles
//! a function with code for each value, which is not.

use wasmparser::{ConstExpr, Operator};

use super::effort::{Effort, effort, touching_globals};

const IMAGE_BYTE: Effort = effort(2, 3);
const DATA_SEGMENT: Effort = effort(200_000, 27_000);
const ELEMENT_SEGMENT: Effort = effort(40_000, 2_500);
const ELEMENT: Effort = effort(55_000, 7_000);
const PASSIVE_ELEMENT: Effort = effort(13_000, 2_400);
const GLOBAL: Effort = effort(10_000, 2_500);

/// Wasmtime makes an image of a memory up to this size, however little data it has.
const SPARSE_MEMORY_IMAGE: u64 = 16 << 20;
/// And of this many elements of a table.
const TABLE_IMAGE: u64 = 1 << 20;
const TABLE_IMAGE_ELEMENT_BYTES: u64 = 8;
/// The compiler panics on a function that touches not many more.
const MOST_COMPUTED_GLOBALS: u64 = 60_000;

#[derive(Default)]
pub struct Startup {
    memories: Vec<Memory>,
    data_segments: u64,
    /// Set by one segment that does not suit an image. Then none is made.
    data_is_computed: bool,
    tables: Vec<Table>,
    /// Likewise, for the segments from that one on.
    elements_are_computed: bool,
    computed_globals: u64,
    effort: Effort,
}

struct Memory {
    /// None if it is imported.
    size: Option<u64>,
    data: u64,
    start: u64,
    end: u64,
}

struct Table {
    /// The elements that an image can have.
    room: u64,
    image: u64,
}

impl Startup {
    /// `size` is in bytes, and none if it is imported.
    pub fn memory(&mut self, size: Option<u64>) {
        self.memories.push(Memory { size, data: 0, start: u64::MAX, end: 0 });
    }

    /// `size` is 0 if it is imported.
    pub fn table(&mut self, size: u64, is_filled: bool) {
        let room = size.min(TABLE_IMAGE);
        self.tables.push(Table { room, image: if is_filled { room } else { 0 } });
        self.elements_are_computed |= is_filled;
    }

    pub fn data(&mut self, memory: u32, offset: &ConstExpr<'_>, length: u64) {
        self.data_segments += 1;
        let memory = &mut self.memories[memory as usize];
        let Some((start, end)) = span(offset, length, memory.size.unwrap_or(0)) else {
            return self.data_is_computed = true;
        };
        if length > 0 {
            memory.data += length;
            (memory.start, memory.end) = (memory.start.min(start), memory.end.max(end));
        }
    }

    /// `are_functions` unless they are expressions.
    pub fn elements(
        &mut self,
        table: u32,
        offset: &ConstExpr<'_>,
        count: u64,
        are_functions: bool,
    ) {
        let table = &mut self.tables[table as usize];
        match span(offset, count, table.room) {
            Some((_, end)) if are_functions && !self.elements_are_computed => {
                table.image = table.image.max(end);
            }
            _ => {
                self.elements_are_computed = true;
                self.effort += ELEMENT_SEGMENT + ELEMENT * count;
            }
        }
    }

    pub fn passive_elements(&mut self, count: u64) {
        self.effort += ELEMENT_SEGMENT + PASSIVE_ELEMENT * count;
    }

    /// An error says what is wrong with the component.
    pub fn global(&mut self, value: &ConstExpr<'_>) -> Result<(), String> {
        use Operator as Op;

        let is_number = matches!(
            only_operator(value),
            Some(
                Op::I32Const { .. }
                    | Op::I64Const { .. }
                    | Op::F32Const { .. }
                    | Op::F64Const { .. }
                    | Op::V128Const { .. }
            )
        );
        self.computed_globals += u64::from(!is_number);
        if self.computed_globals > MOST_COMPUTED_GLOBALS {
            return Err(format!(
                "a core module has over {MOST_COMPUTED_GLOBALS} globals that do not start as plain \
                 numbers, which is more than can be compiled"
            ));
        }
        Ok(())
    }

    /// The sizes of the memories' images, if there are to be any.
    fn memory_images(&self) -> Option<impl Iterator<Item = u64>> {
        let with_data = self.memories.iter().filter(|memory| memory.data > 0);
        let suits = |it: &Memory| it.end - it.start < SPARSE_MEMORY_IMAGE.max(2 * it.data);
        (!self.data_is_computed && with_data.clone().all(suits))
            .then(|| with_data.map(|memory| memory.end - memory.start))
    }

    pub fn memory_image_count(&self) -> u64 {
        self.memory_images().map_or(0, |images| images.count() as u64)
    }

    pub fn effort(&self) -> Effort {
        let data = match self.memory_images() {
            Some(images) => IMAGE_BYTE * images.sum() + DATA_SEGMENT * self.memory_image_count(),
            None => DATA_SEGMENT * self.data_segments,
        };
        let elements: u64 = self.tables.iter().map(|table| table.image).sum();
        let globals = GLOBAL * self.computed_globals + touching_globals(self.computed_globals);
        self.effort + data + IMAGE_BYTE * TABLE_IMAGE_ELEMENT_BYTES * elements + globals
    }
}

/// Where a segment starts and ends, if that is constant and within `room`.
fn span(offset: &ConstExpr<'_>, length: u64, room: u64) -> Option<(u64, u64)> {
    let start = match only_operator(offset)? {
        Operator::I32Const { value } => value.cast_unsigned().into(),
        Operator::I64Const { value } => value.cast_unsigned(),
        _ => return None,
    };
    Some((start, start.checked_add(length).filter(|&end| end <= room && room > 0)?))
}

fn only_operator<'a>(expression: &ConstExpr<'a>) -> Option<Operator<'a>> {
    let mut operators = expression.get_operators_reader();
    operators.read().ok().filter(|_| operators.is_end_then_eof())
}
