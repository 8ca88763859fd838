//! Validates one function, and estimates the effort to compile it.
//!
//! This adds up what its instructions take, each alone. [`Flow`] adds what they take together.

use std::collections::HashSet;

use wasmparser::{
    Catch, FuncToValidate, FuncValidator, Operator, OperatorsReader, Result, ValType,
    ValidatorResources, WasmModuleResources,
};

use super::effort::{Bound, Effort, effort, signature, touching_globals, values};
use super::flow::Flow;
use super::module::Function;

const PLAIN: Effort = effort(2_000, 400);
const MEMORY_ACCESS: Effort = effort(4_500, 650);
const FLOAT: Effort = effort(7_000, 1_200);
const CALL: Effort = effort(9_000, 1_800);
const VECTOR_OR_DIVISION: Effort = effort(18_000, 3_400);
/// An instruction for which wasmtime calls itself.
const LIBRARY_CALL: Effort = effort(40_000, 6_000);
/// One value that is stored in an exception, or loaded from it.
const THROWN_VALUE: Effort = effort(18_000, 1_700);
/// One value for one entry of a `br_table`.
const TABLED_VALUE: Effort = effort(100, 0);

type Validator<'a> = FuncValidator<&'a ValidatorResources>;

/// Stops early, and so validates no further, once the estimate is past `bound`.
pub fn estimate(function: &Function<'_>, bound: Bound) -> Result<Effort> {
    let FuncToValidate { ref resources, index, ty, features } = function.context;
    let mut validator =
        FuncToValidate { resources, index, ty, features }.into_validator(Default::default());
    let results = resources.sub_type_at(ty).map_or(0, |ty| ty.unwrap_func().results().len());
    let mut sum = signature(u64::from(validator.len_locals()) + results as u64);
    let mut code = function.body.get_binary_reader();
    code.set_features(features);
    validator.read_locals(&mut code)?;

    let mut flow = Flow::new(validator.len_locals(), results as u64);
    let (mut globals, mut written_globals) = (HashSet::new(), HashSet::new());
    let mut operators = OperatorsReader::new(code);
    while !operators.eof() {
        let (operator, offset) = operators.read_with_offset()?;
        match operator {
            Operator::GlobalGet { global_index } => _ = globals.insert(global_index),
            Operator::GlobalSet { global_index } => {
                globals.insert(global_index);
                written_globals.insert(global_index);
            }
            // Even validating one can take long.
            Operator::BrTable { ref targets } => {
                sum +=
                    TABLED_VALUE * passed_values(&operator, &mut validator) * targets.len().into();
            }
            _ => {}
        }
        if !bound.admits(sum + flow.so_far()) {
            return Ok(sum + flow.so_far());
        }
        let (stack, top) = (validator.operand_stack_height(), top_type(&validator));
        validator.op(offset, &operator)?;
        if matches!(top, Some(ValType::Ref(_))) {
            flow.meet_reference();
        }
        sum += instruction(&operator, top, &mut validator);
        flow.add(&operator, stack, || carried_values(&validator));
    }
    operators.finish()?;
    let memories = (0..).map_while(|index| resources.memory_at(index)).count();
    let stores = (memories + written_globals.len()) as u64;
    Ok(sum + touching_globals(globals.len() as u64) + flow.finish(stores))
}

/// Those that an instruction takes and gives.
fn passed_values(operator: &Operator<'_>, validator: &mut Validator<'_>) -> u64 {
    let arity = operator.operator_arity(&validator.visitor(0));
    arity.map_or(0, |(taken, given)| u64::from(taken + given))
}

fn top_type(validator: &Validator<'_>) -> Option<ValType> {
    validator.get_operand_type(0).flatten()
}

/// The parameters and results of the innermost control construct.
fn carried_values(validator: &Validator<'_>) -> u64 {
    match validator.get_control_frame(0).map(|frame| frame.block_type) {
        Some(wasmparser::BlockType::FuncType(ty)) => {
            let ty = validator.resources().sub_type_at(ty).map(|ty| ty.unwrap_func());
            ty.map_or(0, |ty| ty.params().len() + ty.results().len()) as u64
        }
        Some(wasmparser::BlockType::Type(_)) => 1,
        _ => 0,
    }
}

fn caught_values(catch: &Catch, validator: &Validator<'_>) -> u64 {
    match *catch {
        Catch::One { tag, .. } | Catch::OneRef { tag, .. } => {
            validator.resources().tag_at(tag).map_or(0, |ty| ty.params().len() as u64)
        }
        Catch::All { .. } | Catch::AllRef { .. } => 0,
    }
}

/// `top` is the type that was on top of the stack, and `validator` has taken the instruction since.
fn instruction(
    operator: &Operator<'_>,
    top: Option<ValType>,
    validator: &mut Validator<'_>,
) -> Effort {
    use Operator as Op;

    let mut passed = || passed_values(operator, validator);
    match operator {
        Op::Nop | Op::Drop | Op::End => Effort::default(),
        Op::LocalGet { .. } | Op::LocalSet { .. } | Op::LocalTee { .. } => Effort::default(),
        Op::I32Const { .. } | Op::I64Const { .. } | Op::GlobalGet { .. } => PLAIN,
        Op::F32Const { .. } | Op::F64Const { .. } | Op::V128Const { .. } => PLAIN,
        Op::Call { .. } | Op::ReturnCall { .. } => CALL + values(passed()),
        Op::CallRef { .. } | Op::ReturnCallRef { .. } => CALL * 2 + values(passed()),
        Op::CallIndirect { .. } | Op::ReturnCallIndirect { .. } => {
            LIBRARY_CALL * 2 + values(passed())
        }
        Op::Return => PLAIN + values(passed()),
        Op::Block { .. } | Op::If { .. } | Op::Else | Op::Br { .. } | Op::BrIf { .. } => PLAIN,
        Op::Loop { .. } | Op::RefFunc { .. } | Op::ThrowRef | Op::ElemDrop { .. } => LIBRARY_CALL,
        Op::BrTable { targets } => PLAIN * (1 + u64::from(targets.len())),
        Op::Throw { .. } => LIBRARY_CALL * 4 + THROWN_VALUE * passed(),
        Op::TryTable { try_table } => {
            THROWN_VALUE
                * try_table.catches.iter().map(|catch| 1 + caught_values(catch, validator)).sum()
        }
        Op::TableGet { .. } | Op::TableSet { .. } => LIBRARY_CALL,
        Op::RefTestNonNull { .. } | Op::RefTestNullable { .. } => LIBRARY_CALL,
        Op::RefCastNonNull { .. } | Op::RefCastNullable { .. } => LIBRARY_CALL,
        Op::BrOnCast { .. } | Op::BrOnCastFail { .. } => LIBRARY_CALL,
        Op::MemoryCopy { .. } | Op::MemoryFill { .. } | Op::MemoryGrow { .. } => LIBRARY_CALL * 2,
        Op::MemoryInit { .. } | Op::TableFill { .. } | Op::TableGrow { .. } => LIBRARY_CALL * 3,
        Op::TableCopy { .. } | Op::TableInit { .. } => LIBRARY_CALL * 7,
        Op::I32DivS | Op::I32DivU | Op::I32RemS | Op::I32RemU => VECTOR_OR_DIVISION,
        Op::I64DivS | Op::I64DivU | Op::I64RemS | Op::I64RemU => VECTOR_OR_DIVISION,
        _ if has_memory_argument(operator) => MEMORY_ACCESS,
        _ => match [top, top_type(validator)] {
            types if types.contains(&Some(ValType::V128)) => VECTOR_OR_DIVISION,
            types if types.iter().any(|it| matches!(it, Some(ValType::F32 | ValType::F64))) => {
                FLOAT
            }
            _ => PLAIN,
        },
    }
}

/// Whether it loads or stores.
pub fn has_memory_argument(operator: &Operator<'_>) -> bool {
    macro_rules! each_operator {
        ($(@$proposal:ident $op:ident $({ $($field:ident: $ty:ty),* })? => $visit:ident ($($arity:tt)*))*) => {
            match operator {
                $(Operator::$op { .. } => begins_with_memarg!($($($field)*)?),)*
                _ => true,
            }
        };
    }
    macro_rules! begins_with_memarg {
        (memarg $($rest:ident)*) => {
            true
        };
        ($($other:ident)*) => {
            false
        };
    }

    wasmparser::for_each_operator!(each_operator)
}
