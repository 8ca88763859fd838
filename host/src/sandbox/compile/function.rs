//! Validates one function, and estimates the effort to compile it.
//!
//! The compiler's work grows with a function's size, and also with the values that are live times the
//! blocks that they are live across, which a small file can make huge.

use wasmparser::{BlockType, FuncToValidate, Operator, OperatorsReader, Result};

use super::effort::{ARGUMENT, Bound, Effort, FUNCTION, INSTRUCTION, effort};
use super::module::Function;

const BLOCK: Effort = effort(10_000, 2_000);
const LOCAL: Effort = effort(100, 50);
/// One value that is live across one block.
const LIVE_VALUE: Effort = effort(120, 12);
/// One local that is not.
const DEAD_LOCAL: Effort = effort(2, 4);
/// One pair of blocks in a function.
const BLOCK_PAIR_NANOSECONDS: u64 = 1;

/// Stops early, and so validates no further, once the estimate is past `bound`.
pub fn estimate(function: &Function<'_>, bound: Bound) -> Result<Effort> {
    let FuncToValidate { ref resources, index, ty, features } = function.context;
    let mut validator =
        FuncToValidate { resources, index, ty, features }.into_validator(Default::default());
    let mut code = function.body.get_binary_reader();
    code.set_features(features);
    validator.read_locals(&mut code)?;

    let mut sum = FunctionEffort::new(validator.len_locals());
    let mut checks = function.checks.iter().peekable();
    let mut operators = OperatorsReader::new(code);
    while !operators.eof() {
        if !bound.admits(sum.effort) {
            return Ok(sum.effort);
        }
        let (operator, offset) = operators.read_with_offset()?;
        let stack = validator.operand_stack_height();
        if checks.next_if(|&&check| check as usize == offset).is_some() {
            sum.add(&Operator::Loop { blockty: BlockType::Empty }, 0, stack);
            sum.add(&Operator::End, 0, stack);
        }
        let (taken, given) = operator.operator_arity(&validator.visitor(offset)).unwrap_or((0, 0));
        validator.op(offset, &operator)?;
        sum.add(&operator, taken.max(given), stack);
    }
    operators.finish()?;
    Ok(sum.finish())
}

/// Adds up the effort for one function, an instruction at a time.
struct FunctionEffort {
    effort: Effort,
    blocks: u64,
    locals: Vec<Local>,
    /// For each open control construct, its place in `ends`.
    open: Vec<usize>,
    /// The same, for the loops among them.
    open_loops: Vec<usize>,
    /// The count of blocks at the end of each construct that has ended.
    ends: Vec<Option<u64>>,
}

/// The blocks across which a local may be live.
#[derive(Clone, Copy, Default)]
struct Local {
    /// The construct in which it was first set. Once that has ended, a read may see an older value.
    set_in: Option<usize>,
    from: u64,
    to: u64,
    /// A loop that reads it, and so keeps it live to its own end.
    read_in_loop: Option<usize>,
}

impl FunctionEffort {
    fn new(locals: u32) -> Self {
        Self {
            effort: FUNCTION + LOCAL * locals.into(),
            blocks: 0,
            locals: vec![Local::default(); locals as usize],
            open: vec![0],
            open_loops: Vec::new(),
            ends: vec![None],
        }
    }

    /// Adds a valid instruction that passes `arguments`, with `stack` values beneath them.
    fn add(&mut self, operator: &Operator<'_>, arguments: u32, stack: u32) {
        use Operator as Op;

        let mut targets = 1;
        let blocks = match *operator {
            Op::Nop | Op::Drop => return,
            Op::LocalGet { local_index } => return self.read(local_index),
            Op::LocalSet { local_index } | Op::LocalTee { local_index } => {
                return self.write(local_index);
            }
            Op::Block { .. } => self.begin(1),
            Op::If { .. } => self.begin(3),
            Op::TryTable { ref try_table } => self.begin(2 + try_table.catches.len() as u64),
            Op::Loop { .. } => {
                self.open_loops.push(self.ends.len());
                self.begin(5)
            }
            Op::Else => {
                self.end();
                self.begin(0)
            }
            Op::End => self.end(),
            Op::BrTable { targets: ref table } => {
                targets += u64::from(table.len());
                self.effort += INSTRUCTION * targets;
                targets.min(self.open.len() as u64)
            }
            Op::BrIf { .. } | Op::BrOnNull { .. } | Op::BrOnNonNull { .. } => 1,
            // Wasmtime expands these into several blocks.
            Op::CallIndirect { .. } | Op::ReturnCallIndirect { .. } | Op::TableGet { .. } => 3,
            Op::MemoryCopy { .. } | Op::MemoryFill { .. } | Op::MemoryInit { .. } => 3,
            Op::MemoryGrow { .. } | Op::BrOnCast { .. } | Op::BrOnCastFail { .. } => 3,
            Op::RefTestNonNull { .. } | Op::RefTestNullable { .. } => 3,
            Op::RefCastNonNull { .. } | Op::RefCastNullable { .. } | Op::Throw { .. } => 3,
            Op::TableCopy { .. } | Op::TableFill { .. } => 12,
            Op::TableGrow { .. } | Op::TableInit { .. } => 12,
            _ => 0,
        };
        self.blocks += blocks;
        self.effort += INSTRUCTION
            + ARGUMENT * (u64::from(arguments) * targets)
            + (BLOCK + LIVE_VALUE * stack.into()) * blocks;
    }

    fn begin(&mut self, blocks: u64) -> u64 {
        self.open.push(self.ends.len());
        self.ends.push(None);
        blocks
    }

    fn end(&mut self) -> u64 {
        if let Some(construct) = self.open.pop() {
            self.ends[construct] = Some(self.blocks);
            self.open_loops.pop_if(|innermost| *innermost == construct);
        }
        0
    }

    fn write(&mut self, index: u32) {
        let local = &mut self.locals[index as usize];
        if local.set_in.is_none() {
            (local.set_in, local.from) = (self.open.last().copied(), self.blocks);
        }
        local.to = self.blocks;
    }

    fn read(&mut self, index: u32) {
        let local = &mut self.locals[index as usize];
        let set_in = local.set_in.filter(|&it| self.ends[it].is_none()).unwrap_or_else(|| {
            local.from = 0;
            0
        });
        let entered_since = self.open_loops.partition_point(|&it| it <= set_in);
        local.read_in_loop = self.open_loops.get(entered_since).copied().or(local.read_in_loop);
        (local.set_in, local.to) = (Some(set_in), self.blocks);
    }

    fn finish(self) -> Effort {
        let pairs = effort(self.blocks.saturating_pow(2).saturating_mul(BLOCK_PAIR_NANOSECONDS), 0);
        self.locals.iter().fold(self.effort + pairs, |sum, local| {
            let to = local.read_in_loop.and_then(|it| self.ends[it]).unwrap_or(0).max(local.to);
            sum + DEAD_LOCAL * to + LIVE_VALUE * (to - local.from)
        })
    }
}
