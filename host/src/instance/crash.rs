//! Works out why a guest crashed. A panic and a failed allocation both end in the same trap.

use std::collections::HashSet;

use isolatch_core::unstable::RawError;
use isolatch_core::{Error, ErrorKind};
use wasmtime::component::ResourceTableError;
use wasmtime::{FrameInfo, Trap, WasmBacktrace};
use wasmtime_wasi::I32Exit;

use super::Blame;
use super::data::StoreData;
use crate::compile::{BACKTRACE_FRAMES, CHECK_FUNCTION};
use crate::config::show_size;
use crate::limits;
use crate::rewind::CANNOT_RESERVE;
use crate::wasi::Cause;

/// Rust gives up on an allocation that could never fit without asking for the memory, and says this.
const FAILED_TO_ALLOCATE: &str = "memory allocation of ";
/// The preview 1 adapter has a fixed buffer for lists from the host, and traps here when that is full.
const ADAPTER_ALLOCATOR: &str = "<wasi_snapshot_preview1::BumpAlloc>::alloc";
const ADDRESS_SPACE: u64 = 1 << 32;

pub fn explain(cause: &wasmtime::Error, data: &mut StoreData) -> Error {
    let mut error = classify(cause, data);
    // An error that came through an import may have that of a guest further in.
    if error.backtrace().is_empty() {
        error.details().backtrace = cause.downcast_ref().map(names).unwrap_or_default();
    }
    error
}

pub fn names(backtrace: &WasmBacktrace) -> Vec<String> {
    let name = |frame: &FrameInfo| match frame.func_name() {
        Some(name) => {
            limits::clip(format!("{:#}", rustc_demangle::demangle(name)), limits::MAX_NAME)
        }
        None => format!("function {}", frame.func_index()),
    };
    let frames = backtrace.frames().iter();
    frames
        .filter(|frame| frame.func_name() != Some(CHECK_FUNCTION))
        .take(BACKTRACE_FRAMES)
        .map(name)
        .collect()
}

fn classify(cause: &wasmtime::Error, data: &mut StoreData) -> Error {
    let limits = data.shared.limits();
    let trap = cause.downcast_ref::<Trap>();
    // Wasmtime gives some causes no public type.
    let root = cause.root_cause().to_string();
    let (kind, message) = if let Some((message, location)) = data.panic.take() {
        let mut error = Error::new(ErrorKind::Panic, message);
        error.details().location = location;
        return error;
    } else if let Some(refusal) = cause.downcast_ref::<Error>() {
        return refusal.clone();
    } else if trap == Some(&Trap::OutOfFuel) {
        let fuel = data.budget.fuel.unwrap_or_default();
        (ErrorKind::OutOfFuel, format!("the call used up `limits.fuel` of {fuel}"))
    } else if trap == Some(&Trap::StackOverflow) {
        (
            ErrorKind::StackOverflow,
            format!("the call used up `limits.stack` of {}", show_size(limits.stack)),
        )
    } else if trap == Some(&Trap::MemoryOutOfBounds) && is_wrapped_stack(cause) {
        let message =
            "the call used up the guest's own stack, which `-zstack-size` sets at link time";
        (ErrorKind::StackOverflow, message.to_owned())
    } else if root.contains("fuel allocated for hostcalls") {
        return limits::too_large("what a guest sends", limits);
    } else if root.contains("handle limit exceeded")
        || matches!(cause.downcast_ref(), Some(ResourceTableError::Full))
    {
        (
            ErrorKind::Limit,
            format!("the guest holds more than `limits.handles` of {}", limits.handles),
        )
    } else if let Some(&I32Exit(status)) = cause.downcast_ref() {
        if status == 0 {
            *data.shared.blame.lock() = Blame::Nobody;
        }
        let message = format!("the guest exited with status {status}");
        if status != 0 {
            return with_cause(message, data);
        }
        (ErrorKind::Trap, message)
    } else if data.limiter.refused || data.shared.output.ends_with_line(FAILED_TO_ALLOCATE) {
        let message = match data.limiter.limit {
            ADDRESS_SPACE.. => {
                "the guest needed more than the 4GiB that wasm32 can address".to_owned()
            }
            limit => format!("the guest needed more than `limits.memory` of {}", show_size(limit)),
        };
        (ErrorKind::OutOfMemory, message)
    } else if cause.downcast_ref::<rustix::io::Errno>() == Some(&rustix::io::Errno::NOMEM)
        || root.starts_with(CANNOT_RESERVE)
    {
        (
            ErrorKind::Overloaded,
            format!(
                "the system has no memory for another instance (is `ulimit -v` set?): {cause:#}"
            ),
        )
    } else if is_in(cause, ADAPTER_ALLOCATOR) {
        let message = "a preview 1 module takes at most 7,000 arguments or variables, of up to 56,000 \
            bytes each";
        (ErrorKind::Limit, message.to_owned())
    } else if trap == Some(&Trap::UnreachableCodeReached) {
        return with_cause(root, data);
    } else {
        (ErrorKind::Trap, limits::clip(root, limits::MAX_MESSAGE))
    };
    Error::new(kind, message)
}

fn is_in(cause: &wasmtime::Error, function: &str) -> bool {
    cause.downcast_ref().is_some_and(|backtrace| names(backtrace).iter().any(|it| it == function))
}

/// A guest without the SDK can say why it gives up only by writing that to stderr first.
fn with_cause(message: String, data: &StoreData) -> Error {
    let Some(Cause { text, location }) = data.shared.output.take_cause() else {
        return Error::new(ErrorKind::Trap, message);
    };
    let mut error = Error::new(ErrorKind::Trap, format!("{text} ({message})"));
    error.details().location = location;
    error
}

/// Compilers keep a second stack at the start of memory. It grows down, and wraps when it overflows.
fn is_wrapped_stack(cause: &wasmtime::Error) -> bool {
    let address = cause.chain().find_map(|cause| {
        let text = cause.to_string();
        let digits = text.strip_prefix("memory fault at wasm address 0x")?.split(' ').next()?;
        u64::from_str_radix(digits, 16).ok()
    });
    if let Some(address) = address {
        return address.abs_diff(ADDRESS_SPACE) < 16 << 20;
    }
    // A bulk copy gives no address. Then deep recursion is the only sign.
    let frames = cause.downcast_ref().map_or(&[][..], WasmBacktrace::frames);
    let functions: HashSet<_> = frames.iter().map(FrameInfo::func_index).collect();
    frames.len() == BACKTRACE_FRAMES && functions.len() <= BACKTRACE_FRAMES / 2
}
