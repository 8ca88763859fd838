//! Finds where a module's code needs more checks of the epoch, so that it can always be interrupted.
//!
//! Wasmtime checks on entering a function, at the head of a loop and before a large bulk operation.
//! That leaves unbounded the way back from deep recursion, long straight code, and runs of calls to
//! the host. This follows each path from its last check, and asks for one where too much has passed.

use wasmparser::{Catch, FunctionBody, Operator, Result};

use super::flow::{branch_depths, catch_label};
use super::function::has_memory_argument;

/// The most work between two checks. A plain instruction is 1.
const MOST_WORK: u32 = 200_000;
/// The most that a function leaves unchecked when it returns.
const MOST_AT_RETURN: u32 = MOST_WORK / 2;
/// An instruction that may fault a page in, or call into wasmtime.
const SLOW: u32 = 50;
const SYSTEM_CALL: u32 = 2_000;
/// The most catch clauses with a tag that may be around one place. A throw tries all of those in each
/// frame of the stack, with no check between.
pub const MOST_CATCHES: usize = 64;

/// What matters of one function's code, in order.
#[derive(Default)]
pub struct Outline {
    steps: Vec<Step>,
    /// Since the last step.
    work: u32,
    /// For each open construct, the catch clauses with a tag that are around its inside.
    catches: Vec<usize>,
    pub has_too_many_catches: bool,
}

struct Step {
    /// Where its instruction is in the component.
    offset: u32,
    /// That of the instructions since the step before.
    work: u32,
    kind: Kind,
}

#[derive(Clone, Copy)]
enum Kind {
    /// Only a place where a long run of instructions can be divided.
    Work,
    Block,
    Loop,
    If,
    Else,
    End,
    /// May go to the label at this depth.
    Branch(u32),
    /// The same, from wherever an exception was thrown.
    Catch(u32),
    Return,
    Call(Callee),
    TailCall(Callee),
    /// What follows cannot be reached from here.
    Stop,
}

/// A function's index, if the instruction gives it.
type Callee = Option<u32>;

impl Outline {
    /// The function must be valid.
    pub fn of(body: &FunctionBody<'_>) -> Result<Self> {
        let mut outline = Self::default();
        for instruction in body.get_operators_reader()?.into_iter_with_offsets() {
            let (operator, offset) = instruction?;
            outline.count_catches(&operator);
            outline.add(offset, &operator)?;
        }
        Ok(outline)
    }

    fn count_catches(&mut self, operator: &Operator<'_>) {
        let own = match operator {
            Operator::Block { .. } | Operator::Loop { .. } | Operator::If { .. } => 0,
            Operator::TryTable { try_table } => {
                let has_tag = |it: &&Catch| matches!(it, Catch::One { .. } | Catch::OneRef { .. });
                try_table.catches.iter().filter(has_tag).count()
            }
            Operator::End => {
                self.catches.pop();
                return;
            }
            _ => return,
        };
        let around = self.catches.last().unwrap_or(&0) + own;
        self.has_too_many_catches |= around > MOST_CATCHES;
        self.catches.push(around);
    }

    fn add(&mut self, offset: usize, operator: &Operator<'_>) -> Result<()> {
        use Operator as Op;

        let mut push = |kind| {
            let work = std::mem::take(&mut self.work) + 1;
            self.steps.push(Step { offset: offset as u32, work, kind });
        };
        match *operator {
            Op::Block { .. } => push(Kind::Block),
            Op::Loop { .. } => push(Kind::Loop),
            Op::If { .. } => push(Kind::If),
            Op::Else => push(Kind::Else),
            Op::End => push(Kind::End),
            Op::TryTable { ref try_table } => {
                try_table.catches.iter().for_each(|catch| push(Kind::Catch(catch_label(catch))));
                push(Kind::Block);
            }
            Op::Br { relative_depth } => {
                [Kind::Branch(relative_depth), Kind::Stop].into_iter().for_each(push)
            }
            Op::BrIf { relative_depth }
            | Op::BrOnNull { relative_depth }
            | Op::BrOnNonNull { relative_depth }
            | Op::BrOnCast { relative_depth, .. }
            | Op::BrOnCastFail { relative_depth, .. } => push(Kind::Branch(relative_depth)),
            Op::BrTable { ref targets } => {
                let depths = branch_depths(targets).into_iter().rev();
                depths.map(Kind::Branch).chain([Kind::Stop]).for_each(push);
            }
            Op::Return => push(Kind::Return),
            Op::Unreachable => push(Kind::Stop),
            // Throwing walks the stack, and may collect garbage.
            Op::Throw { .. } | Op::ThrowRef => {
                [Kind::Call(None), Kind::Stop].into_iter().for_each(push)
            }
            Op::Call { function_index } => push(Kind::Call(Some(function_index))),
            Op::CallIndirect { .. } | Op::CallRef { .. } => push(Kind::Call(None)),
            Op::ReturnCall { function_index } => push(Kind::TailCall(Some(function_index))),
            Op::ReturnCallIndirect { .. } | Op::ReturnCallRef { .. } => push(Kind::TailCall(None)),
            _ => {
                self.work += weight(operator);
                if self.work > MOST_WORK / 8 {
                    let work = std::mem::take(&mut self.work);
                    self.steps.push(Step { offset: offset as u32, work, kind: Kind::Work });
                }
            }
        }
        Ok(())
    }

    fn callees(&self) -> impl Iterator<Item = u32> {
        self.steps.iter().filter_map(|step| match step.kind {
            Kind::Call(callee) | Kind::TailCall(callee) => callee,
            _ => None,
        })
    }
}

fn weight(operator: &Operator<'_>) -> u32 {
    use Operator as Op;

    match operator {
        Op::MemoryGrow { .. } | Op::TableGrow { .. } | Op::ElemDrop { .. } => SYSTEM_CALL,
        // Wasmtime does not check before these if their length is a small constant.
        Op::TableCopy { .. } | Op::TableFill { .. } | Op::TableInit { .. } => SYSTEM_CALL,
        Op::MemoryCopy { .. } | Op::MemoryFill { .. } | Op::MemoryInit { .. } => 4 * SLOW,
        Op::TableGet { .. } | Op::TableSet { .. } | Op::RefFunc { .. } => SLOW,
        _ if has_memory_argument(operator) => SLOW,
        _ => 1,
    }
}

/// What may have run since the last check.
#[derive(Clone, Copy, Default)]
struct Unchecked {
    work: u32,
    /// Whether that includes a call whose length is not known, such as one to the host.
    unknown_call: bool,
}

impl Unchecked {
    const AFTER_UNKNOWN_CALL: Self = Self { work: MOST_AT_RETURN, unknown_call: true };

    fn or(self, other: Self) -> Self {
        Self {
            work: self.work.max(other.work),
            unknown_call: self.unknown_call || other.unknown_call,
        }
    }
}

#[derive(Default)]
struct Label {
    /// What the branches to it bring.
    branches: Unchecked,
    is_loop: bool,
    /// What an `if` brings to its `else`, or to its end if it has none.
    skipped: Unchecked,
}

/// The offsets, in order, of the instructions before which each of a module's functions needs a
/// check. The first of `outlines` is that of the function with the index `imports`.
pub fn place_checks(outlines: &[Outline], imports: u32) -> Vec<Vec<u32>> {
    let defined = |function: u32| function.checked_sub(imports).map(|index| index as usize);
    let mut checks = vec![Vec::new(); outlines.len()];
    // Callees go first. One that has not been done by then is part of a recursion.
    let mut at_return = vec![Unchecked::AFTER_UNKNOWN_CALL; outlines.len()];
    let mut seen = vec![false; outlines.len()];
    let mut path = Vec::new();
    for root in 0..outlines.len() {
        let mut next = Some(root);
        loop {
            if let Some(function) = next.filter(|&it| !std::mem::replace(&mut seen[it], true)) {
                path.push((function, outlines[function].callees().filter_map(defined)));
            }
            let Some((function, callees)) = path.last_mut() else { break };
            next = callees.next();
            if next.is_none() {
                let function = *function;
                let after = |callee: Callee| callee.and_then(defined).map(|it| at_return[it]);
                (checks[function], at_return[function]) = follow(&outlines[function], after);
                path.pop();
            }
        }
    }
    checks
}

/// Gives a function's checks, and what it then leaves unchecked when it returns. `after` gives the
/// same of a callee that is known to begin with a check.
fn follow(outline: &Outline, after: impl Fn(Callee) -> Option<Unchecked>) -> (Vec<u32>, Unchecked) {
    let mut checks = Vec::new();
    let mut now = Unchecked::default();
    // The code is valid, so each label that it names is here.
    let mut labels = vec![Label::default()];
    for &Step { offset, work, kind } in &outline.steps {
        now.work += work;
        let top = labels.len() - 1;
        let must_check_to_return = now.unknown_call || now.work > MOST_AT_RETURN;
        let must_check = match kind {
            Kind::Loop | Kind::Stop => false,
            Kind::Return => must_check_to_return,
            Kind::End if top == 0 => must_check_to_return,
            Kind::Branch(depth) if depth as usize == top => must_check_to_return,
            Kind::Call(callee) | Kind::TailCall(callee) => {
                after(callee).is_none() && (now.unknown_call || now.work > MOST_WORK)
            }
            _ => now.work > MOST_WORK,
        };
        if must_check {
            checks.push(offset);
            now = Unchecked::default();
        }

        let mut reach = |label: usize, with: Unchecked| {
            labels[label].branches = labels[label].branches.or(with);
        };
        match kind {
            Kind::Work => {}
            Kind::Block => labels.push(Label::default()),
            Kind::Loop => {
                labels.push(Label { is_loop: true, ..Label::default() });
                now = Unchecked::default();
            }
            Kind::If => labels.push(Label { skipped: now, ..Label::default() }),
            Kind::Else => {
                reach(top, now);
                now = std::mem::take(&mut labels[top].skipped);
            }
            Kind::End => {
                if let Some(label) = labels.pop().filter(|label| !label.is_loop) {
                    now = now.or(label.branches).or(label.skipped);
                }
            }
            Kind::Branch(depth) => reach(top - depth as usize, now),
            Kind::Catch(depth) => reach(top - depth as usize, Unchecked::AFTER_UNKNOWN_CALL),
            Kind::Return => reach(0, std::mem::take(&mut now)),
            Kind::Call(callee) => now = after(callee).unwrap_or(Unchecked::AFTER_UNKNOWN_CALL),
            Kind::TailCall(callee) => {
                reach(0, after(callee).unwrap_or(Unchecked::AFTER_UNKNOWN_CALL));
                now = Unchecked::default();
            }
            Kind::Stop => now = Unchecked::default(),
        }
    }
    (checks, now)
}
