//! A command that has been started.

use std::os::unix::process::ExitStatusExt;
use std::pin::Pin;
use std::process::{ExitStatus, Output};
use std::task::{Context, Poll};
use std::{fmt, io};

use futures::FutureExt;
use isolatch_core::{Call, Error, Result, err};
use rustix::process::Signal;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, DuplexStream, ReadBuf};
use tokio::task::unconstrained;

use super::inherited::Progress;
use super::streams::Pipes;
use crate::config::show_size;

/// A command that runs, waits in the queue or has ended. Dropping it cancels the command.
pub struct Child {
    /// If it is [piped](super::Stdio::piped). Dropping it ends the command's input.
    pub stdin: Option<ChildStdin>,
    /// If it is piped.
    pub stdout: Option<ChildStdout>,
    /// If it is piped.
    pub stderr: Option<ChildStderr>,
    state: State,
    inherited: Option<Progress>,
    most_output: u64,
}

enum State {
    Running(Box<Call<u8>>),
    Ended(Result<ExitStatus>),
}

impl Child {
    pub(super) fn start(mut call: Call<u8>, pipes: Pipes, most_output: u64) -> Result<Self> {
        let state = match unconstrained(&mut call).now_or_never() {
            Some(code) => State::Ended(Ok(exited(code?))),
            None => State::Running(Box::new(call)),
        };
        let Pipes { ends: [stdin, stdout, stderr], inherited } = pipes;
        let (stdin, stdout, stderr) =
            (stdin.map(ChildStdin), stdout.map(ChildStdout), stderr.map(ChildStderr));
        Ok(Self { stdin, stdout, stderr, state, inherited, most_output })
    }

    /// Closes stdin, and waits for the end. Any exit code is `Ok`.
    ///
    /// A command whose inherited output has lost its reader ends as a process would, by `SIGPIPE`.
    ///
    /// # Errors
    ///
    /// If the command did not exit: it crashed, passed a limit or could not start.
    ///
    /// # Cancel safety
    ///
    /// Dropping the future leaves the command running.
    pub async fn wait(&mut self) -> Result<ExitStatus> {
        self.stdin = None;
        let outcome = match &mut self.state {
            State::Running(call) => call.await.map(exited),
            State::Ended(outcome) => outcome.clone(),
        };
        let is_cut_off =
            outcome.is_err() && self.inherited.as_ref().is_some_and(Progress::is_cut_off);
        let outcome = if is_cut_off { Ok(signalled(Signal::PIPE)) } else { outcome };
        self.state = State::Ended(outcome.clone());
        if let Some(inherited) = self.inherited.take() {
            inherited.ended().await;
        }
        outcome
    }

    /// Cancels the command, unless it has ended. Its status is then that of `SIGKILL`.
    pub fn kill(&mut self) {
        if let State::Running(call) = &mut self.state {
            let outcome = unconstrained(call).now_or_never().map(|code| code.map(exited));
            self.state = State::Ended(outcome.unwrap_or(Ok(signalled(Signal::KILL))));
        }
    }

    /// Waits for the end, and collects what comes through the pipes of stdout and stderr.
    ///
    /// # Errors
    ///
    /// As for [`wait`](Self::wait), or [`Limit`](crate::ErrorKind::Limit) if either has more than
    /// `limits.payload`.
    pub async fn wait_with_output(mut self) -> Result<Output> {
        let stdout = collect("stdout", self.stdout.take(), self.most_output);
        let stderr = collect("stderr", self.stderr.take(), self.most_output);
        let (status, stdout, stderr) = tokio::try_join!(self.wait(), stdout, stderr)?;
        Ok(Output { status, stdout, stderr })
    }
}

fn exited(code: u8) -> ExitStatus {
    ExitStatus::from_raw(i32::from(code) << 8)
}

fn signalled(signal: Signal) -> ExitStatus {
    ExitStatus::from_raw(signal.as_raw())
}

async fn collect(name: &str, pipe: Option<impl AsyncRead + Unpin>, most: u64) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    if let Some(pipe) = pipe {
        pipe.take(most + 1).read_to_end(&mut bytes).await.map_err(Error::other)?;
    }
    if bytes.len() as u64 > most {
        let most = show_size(most);
        return Err(err!(
            Limit,
            "the command's {name} is larger than `limits.payload` of {most}: read it from a pipe"
        ));
    }
    Ok(bytes)
}

impl fmt::Debug for Child {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Child").finish_non_exhaustive()
    }
}

/// The end of a command's stdin that is written to.
#[derive(Debug)]
pub struct ChildStdin(DuplexStream);

impl AsyncWrite for ChildStdin {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.0).poll_write(cx, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_shutdown(cx)
    }
}

macro_rules! outputs {
    ($($name:ident: $stream:literal),*) => {$(
        #[doc = concat!("The end of a command's ", $stream, " that is read.")]
        #[derive(Debug)]
        pub struct $name(DuplexStream);

        impl AsyncRead for $name {
            fn poll_read(
                mut self: Pin<&mut Self>,
                cx: &mut Context<'_>,
                buffer: &mut ReadBuf<'_>,
            ) -> Poll<io::Result<()>> {
                Pin::new(&mut self.0).poll_read(cx, buffer)
            }
        }
    )*};
}

outputs!(ChildStdout: "stdout", ChildStderr: "stderr");
