//! Estimates the effort for one function's flow of control and of values.
//!
//! These are products, which a small file can make huge: of the values that are live and the blocks
//! that they are live across, and of the branches that meet and the values that differ among them.

use wasmparser::{BrTable, Catch, Operator};

use super::effort::{Effort, effort};

const BLOCK: Effort = effort(10_000, 2_000);
const BLOCK_PAIR: Effort = effort(1, 0);
const LOCAL: Effort = effort(100, 50);
/// One value that is live across one block.
const LIVE_VALUE: Effort = effort(120, 20);
/// One variable that is not. Each parameter and result of a control construct is a variable too.
const DEAD_VARIABLE: Effort = effort(3, 4);
/// One value that is live at the head of a loop, beyond that.
const LIVE_AT_LOOP: Effort = effort(1_500, 40);
/// One value that differs among the ways to one place.
const MERGE: Effort = effort(5_000, 1_000);
/// And for each of those ways.
const MERGE_WAY: Effort = effort(1_000, 150);
const MERGE_WAY_AT_LOOP: Effort = effort(4_000, 1_000);
/// Two branches that bring values to one place.
const BRANCH_PAIR: Effort = effort(12, 0);
/// The same, again for each value, if that place is the head of a loop.
const MERGE_PAIR_AT_LOOP: Effort = effort(4, 0);
/// Two loops around a third.
const LOOP_PAIR: Effort = effort(5, 0);
/// One catch clause around one call.
const HANDLER: Effort = effort(4_000, 850);
/// Two memories or globals that are written, followed through one block.
const STORE_PAIR: Effort = effort(3, 0);

/// Takes in a valid function, an instruction at a time. A place in it is a count of blocks.
#[derive(Default)]
pub struct Flow {
    effort: Effort,
    blocks: u64,
    locals: Vec<Local>,
    /// In the order in which they begin. The first is the function itself.
    constructs: Vec<Construct>,
    /// Indices of `constructs`.
    open: Vec<usize>,
    open_loops: Vec<usize>,
    /// Where the open catch clauses lead, each with the count of calls when it began.
    handlers: Vec<(usize, u64)>,
    calls: u64,
    writes: u64,
    /// Whether the last instruction never goes on to the next.
    has_left: bool,
    has_references: bool,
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

/// A block, a loop, an arm of an `if` or a `try_table`.
#[derive(Default)]
struct Construct {
    is_loop: bool,
    start: u64,
    end: Option<u64>,
    /// Its parameters and results.
    values: u64,
    /// The count of writes of locals when the ways to its target first parted.
    parted_at: Option<u64>,
    /// Those from then to its end.
    writes: u64,
    /// The catch clauses that were open before it.
    outer_handlers: usize,
    branches: u64,
    /// Calls whose exceptions lead to it.
    throws: u64,
    /// Whether its target is also reached from the instruction before.
    falls_in: bool,
}

impl Flow {
    pub fn new(locals: u32, results: u64) -> Self {
        let mut flow = Self {
            effort: LOCAL * locals.into(),
            locals: vec![Local::default(); locals as usize],
            ..Self::default()
        };
        flow.begin(results);
        flow
    }

    /// Part of what [`finish`](Self::finish) will give.
    pub fn so_far(&self) -> Effort {
        self.effort
    }

    /// `stack` is the height before the instruction. If that begins a construct, `values` gives the
    /// count of its parameters and results.
    pub fn add(&mut self, operator: &Operator<'_>, stack: u32, values: impl Fn() -> u64) {
        use Operator as Op;

        let falls_in = !std::mem::replace(&mut self.has_left, leaves(operator));
        let blocks = match *operator {
            Op::LocalGet { local_index } => return self.read(local_index),
            Op::LocalSet { local_index } | Op::LocalTee { local_index } => {
                return self.write(local_index);
            }
            Op::Block { .. } => {
                self.begin(values());
                1
            }
            Op::If { .. } => {
                self.begin(values());
                self.branch(0);
                3
            }
            Op::Else => {
                self.end(falls_in);
                self.begin(values());
                self.branch(0);
                0
            }
            Op::Loop { .. } => self.begin_loop(values()),
            Op::TryTable { ref try_table } => self.begin_try(&try_table.catches, values()),
            Op::End => return self.end(falls_in),
            Op::Br { relative_depth } => return self.branch(relative_depth),
            Op::BrIf { relative_depth }
            | Op::BrOnNull { relative_depth }
            | Op::BrOnNonNull { relative_depth }
            | Op::BrOnCast { relative_depth, .. }
            | Op::BrOnCastFail { relative_depth, .. } => {
                self.branch(relative_depth);
                1
            }
            Op::BrTable { ref targets } => {
                let depths = branch_depths(targets);
                depths.iter().for_each(|&depth| self.branch(depth));
                depths.len() as u64
            }
            Op::Call { .. } | Op::CallRef { .. } => self.may_throw(),
            Op::CallIndirect { .. } | Op::Throw { .. } | Op::ThrowRef => 3 + self.may_throw(),
            // Wasmtime expands these into several blocks.
            Op::ReturnCallIndirect { .. } | Op::TableGet { .. } | Op::MemoryGrow { .. } => 3,
            Op::MemoryCopy { .. } | Op::MemoryFill { .. } | Op::MemoryInit { .. } => 3,
            Op::RefTestNonNull { .. } | Op::RefTestNullable { .. } => 3,
            Op::RefCastNonNull { .. } | Op::RefCastNullable { .. } => 3,
            Op::TableCopy { .. } | Op::TableFill { .. } => 12,
            Op::TableGrow { .. } | Op::TableInit { .. } => 12,
            _ => return,
        };
        self.blocks += blocks;
        self.effort += (BLOCK + LIVE_VALUE * stack.into()) * blocks;
    }

    fn begin(&mut self, values: u64) -> &mut Construct {
        let index = self.constructs.len();
        self.open.push(index);
        self.constructs.push(Construct {
            start: self.blocks,
            values,
            outer_handlers: self.handlers.len(),
            ..Construct::default()
        });
        &mut self.constructs[index]
    }

    /// Gives the blocks that this takes, as the next two do.
    fn begin_loop(&mut self, values: u64) -> u64 {
        self.effort += LOOP_PAIR * (self.open_loops.len() as u64).pow(2);
        self.open_loops.push(self.constructs.len());
        let parted_at = Some(self.writes);
        let construct = self.begin(values);
        (construct.is_loop, construct.parted_at) = (true, parted_at);
        5
    }

    fn begin_try(&mut self, catches: &[Catch], values: u64) -> u64 {
        let handlers: Vec<_> =
            catches.iter().map(|it| (self.label(catch_label(it)), self.calls)).collect();
        for &(target, _) in &handlers {
            self.constructs[target].parted_at.get_or_insert(self.writes);
        }
        self.begin(values);
        self.handlers.extend(handlers);
        2 + catches.len() as u64
    }

    fn may_throw(&mut self) -> u64 {
        self.calls += 1;
        self.effort += HANDLER * self.handlers.len() as u64;
        if self.handlers.is_empty() { self.has_references.into() } else { 2 }
    }

    fn end(&mut self, falls_in: bool) {
        let Some(index) = self.open.pop() else { return };
        self.open_loops.pop_if(|innermost| *innermost == index);
        let construct = &mut self.constructs[index];
        construct.end = Some(self.blocks);
        construct.falls_in = falls_in || construct.is_loop;
        construct.writes = construct.parted_at.map_or(0, |before| self.writes - before);
        let outer_handlers = construct.outer_handlers;
        for (target, calls_before) in self.handlers.drain(outer_handlers..) {
            self.constructs[target].throws += self.calls - calls_before;
        }
    }

    fn label(&self, depth: u32) -> usize {
        self.open[self.open.len() - 1 - depth as usize]
    }

    fn branch(&mut self, depth: u32) {
        let target = self.label(depth);
        self.constructs[target].branches += 1;
        self.constructs[target].parted_at.get_or_insert(self.writes);
    }

    fn write(&mut self, index: u32) {
        let local = &mut self.locals[index as usize];
        if local.set_in.is_none() {
            (local.set_in, local.from) = (self.open.last().copied(), self.blocks);
        }
        local.to = self.blocks;
        self.writes += 1;
    }

    fn read(&mut self, index: u32) {
        let local = &mut self.locals[index as usize];
        let set_in = local.set_in.filter(|&it| self.constructs[it].end.is_none());
        let set_in = set_in.unwrap_or_else(|| {
            local.from = 0;
            0
        });
        let entered_since = self.open_loops.partition_point(|&it| it <= set_in);
        local.read_in_loop = self.open_loops.get(entered_since).copied().or(local.read_in_loop);
        (local.set_in, local.to) = (Some(set_in), self.blocks);
    }

    /// From now on, the compiler notes at each call where the live references are.
    pub fn meet_reference(&mut self) {
        self.has_references = true;
    }

    /// `stores` is the count of the memories and globals that the function may write.
    pub fn finish(self, stores: u64) -> Effort {
        let each_block = BLOCK_PAIR * self.blocks + (LIVE_VALUE + STORE_PAIR * stores) * stores;
        let mut sum = self.effort + each_block * self.blocks;
        let (mut starts, mut ends) = (Vec::new(), Vec::new());
        for local in self.locals.iter().filter(|local| local.set_in.is_some()) {
            let loop_end = local.read_in_loop.and_then(|it| self.constructs[it].end);
            let to = loop_end.unwrap_or(0).max(local.to);
            sum += DEAD_VARIABLE * to + LIVE_VALUE * (to - local.from);
            starts.push(local.from);
            ends.push(to);
        }
        starts.sort_unstable();
        ends.sort_unstable();
        let live_at = |place: u64| {
            starts.partition_point(|&it| it <= place) - ends.partition_point(|&it| it < place)
        };
        self.constructs
            .iter()
            .fold(sum, |sum, construct| sum + construct.merges(live_at(construct.target()) as u64))
    }
}

fn leaves(operator: &Operator<'_>) -> bool {
    use Operator as Op;

    matches!(operator, Op::Br { .. } | Op::BrTable { .. } | Op::Return | Op::Unreachable)
}

pub fn catch_label(catch: &Catch) -> u32 {
    let (Catch::One { label, .. }
    | Catch::OneRef { label, .. }
    | Catch::All { label }
    | Catch::AllRef { label }) = *catch;
    label
}

/// Each depth that a valid table branches to, once and in rising order.
pub fn branch_depths(table: &BrTable<'_>) -> Vec<u32> {
    let mut depths: Vec<_> = table.targets().flatten().chain([table.default()]).collect();
    depths.sort_unstable();
    depths.dedup();
    depths
}

impl Construct {
    /// Where a branch to it leads.
    fn target(&self) -> u64 {
        self.end.filter(|_| !self.is_loop).unwrap_or(self.start)
    }

    /// `live` locals are live at its target.
    fn merges(&self, live: u64) -> Effort {
        let variables = DEAD_VARIABLE * self.values * self.target();
        let merged = self.values + live.min(self.writes);
        let (ways, pairs) = (
            u64::from(self.falls_in) + self.branches + self.throws,
            self.branches.saturating_pow(2),
        );
        if self.is_loop {
            let each_pair = BRANCH_PAIR * merged.min(1) + MERGE_PAIR_AT_LOOP * merged;
            variables + LIVE_AT_LOOP * live + MERGE_WAY_AT_LOOP * merged * ways + each_pair * pairs
        } else if ways > 1 {
            variables + (MERGE + MERGE_WAY * ways) * merged + BRANCH_PAIR * merged.min(1) * pairs
        } else {
            variables
        }
    }
}
