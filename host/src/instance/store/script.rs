//! What only a script's instance does: running as a program, and being interrupted.

use std::sync::Arc;

use isolatch_core::Result;
use isolatch_core::unstable::Payload;
use wasmtime::{Memory, UpdateDeadline, format_err};

use super::{Instance, Turn};
use crate::instance::code::Code;
use crate::instance::contract::{Arguments, Entry, Message};
use crate::instance::functions::RUN_PROGRAM;
use crate::instance::probe::Probe;

impl Instance {
    /// A runtime has no world of its own, yet can be run as a command.
    pub(super) fn script_turn(mut self: Box<Self>, entry: Option<Entry>, code: &Arc<Code>) -> Turn {
        let code = code.clone();
        Box::pin(async move {
            let delivered = self.deliver_by_world(entry, &code).await;
            self.after(delivered)
        })
    }

    /// Gives the program's exit status, unless the runtime has replied with an error.
    pub(super) async fn run_script(
        &mut self,
        id: u64,
        script: Payload,
    ) -> wasmtime::Result<Option<u8>> {
        let (_, run) = self.started().await?;
        let call =
            self.data().lower_call(Message::Call(id, RUN_PROGRAM, Arguments::Contract(script)))?;
        let (run, call) = run.zip(call).ok_or_else(|| format_err!("it has no `run`"))?;
        let (result,) = run.call_async(&mut self.store, (call,)).await?;
        let result = result.map(|result| self.data().lift(result, "the result")).transpose()?;
        Ok(result.map(|result| result.and_then(Payload::into_result)).and_then(Result::ok))
    }

    /// At each tick while the guest has yet to stop a cancelled call, sets the bits by which its
    /// interpreter knows to look at its inbox.
    pub(super) fn interrupt_through(&mut self, memory: Memory, flags: Arc<[(u32, u8)]>) {
        self.store.epoch_deadline_callback(move |mut store| {
            Probe::interrupted(&store);
            if store.data().shared.mailbox.is_stopping_any() {
                let bytes = memory.data_mut(&mut store);
                for &(address, bits) in &*flags {
                    bytes.get_mut(address as usize).into_iter().for_each(|byte| *byte |= bits);
                }
            }
            Ok(UpdateDeadline::Yield(1))
        });
    }
}
