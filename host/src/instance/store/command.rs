//! Runs a `wasi:cli/run` component or a script as a command, whose result is its exit status.

use isolatch_core::unstable::Payload;
use wasmtime::format_err;
use wasmtime_wasi::I32Exit;

use super::Instance;
use crate::instance::code::Code;
use crate::wasi::{HasWasi, Launch};

impl Instance {
    pub(super) async fn run_command(
        &mut self,
        id: u64,
        launch: Launch,
        code: &Code,
    ) -> wasmtime::Result<()> {
        let stdio = match self.data().wasi().launch(launch).await {
            Ok(stdio) => stdio,
            Err(refusal) => {
                self.answer(id, Err(refusal));
                return Ok(());
            }
        };
        let ran = match &code.script {
            Some(script) => self.run_script(id, Payload::of(script)?).await,
            None => self.run_main().await.map(|returned| Some(returned.is_err().into())),
        };
        let flushed = stdio.flush().await;
        let status = match &ran {
            Ok(status) => *status,
            Err(cause) => cause.downcast_ref().map(|&I32Exit(status)| status as u8),
        };
        if let Some(status) = status {
            self.answer(id, flushed.and_then(|()| Payload::of(status)));
        }
        ran.map(drop)
    }

    async fn run_main(&mut self) -> wasmtime::Result<Result<(), ()>> {
        let (instance, _) = self.started().await?;
        let export =
            self.reservation.linked.command.ok_or_else(|| format_err!("it has no `run`"))?;
        let run = instance.get_typed_func(&mut self.store, export)?;
        let (returned,) = run.call_async(&mut self.store, ()).await?;
        Ok(returned)
    }
}
