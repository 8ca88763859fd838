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

/// Rust gives up on an allocation that could never fit without asking for the memory, and says this.
const FAILED_TO_ALLOCATE: &str = "memory allocation of ";
const ADDRESS_SPACE: u64 = 1 << 32;

pub fn explain(cause: &wasmtime::Error, data: &mut StoreData) -> Error {
    let mut error = classify(cause, data);
    error.details().backtrace = cause.downcast_ref().map(names).unwrap_or_default();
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
        (ErrorKind::Trap, format!("the guest exited with status {status}"))
    } else if data.limiter.refused || data.shared.output.ends_with_line(FAILED_TO_ALLOCATE) {
        let message = match data.limiter.limit {
            ADDRESS_SPACE.. => {
                "the guest needed more than the 4GiB that wasm32 can address".to_owned()
            }
            limit => format!("the guest needed more than `limits.memory` of {}", show_size(limit)),
        };
        (ErrorKind::OutOfMemory, message)
    } else if cause.downcast_ref::<rustix::io::Errno>() == Some(&rustix::io::Errno::NOMEM) {
        (
            ErrorKind::Overloaded,
            format!(
                "the system has no memory for another instance (is `ulimit -v` set?): {cause:#}"
            ),
        )
    } else {
        (ErrorKind::Trap, limits::clip(root, limits::MAX_MESSAGE))
    };
    Error::new(kind, message)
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
