//! Runs a guest as a program, with arguments, standard streams and an exit status.
//!
//! A **command** is a component that exports `wasi:cli/run`, or a module for WASI preview 1.
//! [`Command`] mirrors `tokio::process::Command`. Each run is a call like any other, with a fresh
//! instance, and with the limits and grants of its guest.
//!
//! ```
//! # tokio::runtime::Runtime::new().unwrap().block_on(async {
//! # let guest = isolatch::Host::new(Default::default())?.load(isolatch_guests::PROGRAM).await?;
//! let output = guest.command().arg("upper").stdin("some text").output().await?;
//! assert!(output.status.success());
//! assert_eq!(output.stdout, b"SOME TEXT");
//! # isolatch::Result::<()>::Ok(()) }).unwrap();
//! ```

mod child;
mod inherited;
mod streams;
mod terminal;

use std::fmt;
use std::process::{ExitStatus, Output};
use std::time::Duration;

use bytes::Bytes;
pub use child::{Child, ChildStderr, ChildStdin, ChildStdout};
use isolatch_core::node::GuestHandle;
use isolatch_core::unstable::CallLimits;
use isolatch_core::{Call, Result, bail};
use streams::Streams;

use super::Guest;
use crate::config::Limits;
use crate::instance::Role;
use crate::wasi::{Launch, Narrowing};

impl Guest {
    /// Prepares to run the guest as a [command](crate::command).
    pub fn command(&self) -> Command {
        Command { most_output: self.limits().payload, ..Command::new(self.clone()) }
    }
}

/// How to run a command. It can be run any number of times.
///
/// Unless it is told otherwise, a command has no input, and what it prints is logged as any
/// guest's is. It never reaches the process's own streams or variables by default.
#[derive(Clone)]
pub struct Command {
    guest: GuestHandle,
    launch: Launch,
    /// Stdin, stdout and stderr.
    stdio: [Option<Stdio>; 3],
    allows_escapes: bool,
    limits: CallLimits,
    deadline: Option<Duration>,
    most_output: u64,
}

/// What one of a command's streams is connected to. For stdin, text and bytes convert to this.
#[derive(Clone, Debug)]
pub struct Stdio(End);

#[derive(Clone, Debug)]
enum End {
    Null,
    Piped,
    Inherited,
    Bytes(Bytes),
}

impl Stdio {
    /// Input that is empty, or output that is dropped.
    pub fn null() -> Self {
        Self(End::Null)
    }

    /// A pipe, whose other end the [`Child`] has. It holds 64 KiB, and then its writer waits.
    pub fn piped() -> Self {
        Self(End::Piped)
    }

    /// The same stream of this process. Stdin is read only when the command asks for input.
    pub fn inherit() -> Self {
        Self(End::Inherited)
    }
}

macro_rules! inputs {
    ($($ty:ty => $convert:expr),*) => {$(
        impl From<$ty> for Stdio {
            fn from(input: $ty) -> Self {
                Self(End::Bytes($convert(input)))
            }
        }
    )*};
}

inputs! {
    Bytes => Bytes::from,
    Vec<u8> => Bytes::from,
    String => Bytes::from,
    &[u8] => Bytes::copy_from_slice,
    &Vec<u8> => Bytes::copy_from_slice,
    &str => |text: &str| Bytes::from(text.to_owned()),
    &String => |text: &String| Bytes::from(text.clone())
}

impl<const N: usize> From<&[u8; N]> for Stdio {
    fn from(input: &[u8; N]) -> Self {
        input.as_slice().into()
    }
}

impl Command {
    /// The same as [`Guest::command`], for any handle to a guest, such as one on a cluster's node.
    pub fn new(guest: impl Into<GuestHandle>) -> Self {
        let (launch, stdio, allows_escapes, limits, deadline) = Default::default();
        let most_output = Limits::default().payload;
        Self { guest: guest.into(), launch, stdio, allows_escapes, limits, deadline, most_output }
    }

    /// Adds an argument.
    pub fn arg(&mut self, argument: impl AsRef<str>) -> &mut Self {
        self.args([argument])
    }

    /// Adds several.
    pub fn args(&mut self, arguments: impl IntoIterator<Item = impl AsRef<str>>) -> &mut Self {
        self.launch.arguments.extend(arguments.into_iter().map(|it| it.as_ref().to_owned()));
        self
    }

    /// Sets the name that comes before the arguments. Otherwise that is the guest's.
    pub fn arg0(&mut self, name: impl AsRef<str>) -> &mut Self {
        self.launch.name = Some(name.as_ref().to_owned());
        self
    }

    /// Sets a variable, beside those that the guest is granted or in place of one.
    pub fn env(&mut self, name: impl AsRef<str>, value: impl AsRef<str>) -> &mut Self {
        self.launch.env.retain(|(earlier, _)| earlier != name.as_ref());
        self.launch.env.push((name.as_ref().to_owned(), value.as_ref().to_owned()));
        self
    }

    /// Sets several.
    pub fn envs(
        &mut self,
        variables: impl IntoIterator<Item = (impl AsRef<str>, impl AsRef<str>)>,
    ) -> &mut Self {
        variables.into_iter().fold(self, |this, (name, value)| this.env(name, value))
    }

    /// Narrows a granted directory to one inside it. The command sees that under the grant's path,
    /// and nothing around it.
    ///
    /// `granted` is the path that the guest knows, such as `/data`. `inner` is relative, such as
    /// `user-42`, and no part of it may be a link.
    pub fn narrow_dir(
        &mut self,
        granted: impl Into<String>,
        inner: impl Into<String>,
    ) -> &mut Self {
        let (granted, inner) = (granted.into(), Some(inner.into()));
        self.launch.narrowings.push(Narrowing { granted, inner, is_read_only: false });
        self
    }

    /// Keeps the command from changing a granted directory, given by the path that the guest knows.
    pub fn read_only_dir(&mut self, granted: impl Into<String>) -> &mut Self {
        let (granted, inner) = (granted.into(), None);
        self.launch.narrowings.push(Narrowing { granted, inner, is_read_only: true });
        self
    }

    /// Connects stdin, or gives all of it as text or bytes.
    pub fn stdin(&mut self, stdin: impl Into<Stdio>) -> &mut Self {
        self.stdio[0] = Some(stdin.into());
        self
    }

    /// Connects stdout.
    pub fn stdout(&mut self, stdout: Stdio) -> &mut Self {
        self.stdio[1] = Some(stdout);
        self
    }

    /// Connects stderr.
    pub fn stderr(&mut self, stderr: Stdio) -> &mut Self {
        self.stdio[2] = Some(stderr);
        self
    }

    /// Whether any escape sequence may reach a terminal that the command has inherited. Otherwise
    /// only colours do, since others can change its title or clipboard, or have it type.
    pub fn allow_escapes(&mut self, allow: bool) -> &mut Self {
        self.allows_escapes = allow;
        self
    }

    /// Tightens `limits.timeout`.
    pub fn timeout(&mut self, timeout: Duration) -> &mut Self {
        self.limits = self.limits.min(CallLimits { timeout: Some(timeout), ..Default::default() });
        self
    }

    /// Tightens `limits.memory`, in bytes.
    pub fn memory(&mut self, bytes: u64) -> &mut Self {
        self.limits = self.limits.min(CallLimits { memory: Some(bytes), ..Default::default() });
        self
    }

    /// Tightens `limits.fuel`, which must be set.
    pub fn fuel(&mut self, fuel: u64) -> &mut Self {
        self.limits = self.limits.min(CallLimits { fuel: Some(fuel), ..Default::default() });
        self
    }

    /// Bounds the whole wait for the command's end, as [`Call::deadline`] does.
    pub fn deadline(&mut self, within: Duration) -> &mut Self {
        self.deadline = self.deadline.into_iter().chain([within]).min();
        self
    }

    /// Starts the command, or queues it if the pool is full. Dropping the child cancels it.
    ///
    /// # Errors
    ///
    /// [`NotFound`](crate::ErrorKind::NotFound) if the guest is not a command, and
    /// [`Invalid`](crate::ErrorKind::Invalid) for an argument or a variable that no program could read.
    pub fn spawn(&mut self) -> Result<Child> {
        self.check()?;
        let (streams, pipes) = Streams::open(&self.stdio, self.allows_escapes)?;
        let connections = streams.connections;
        let launch =
            Launch { connections, streams: Some(streams.into_handle()), ..self.launch.clone() };
        let CallLimits { timeout, memory, fuel } = self.limits;
        let call = self.guest.call(Role::Command.method(), (launch,));
        let call = timeout.into_iter().fold(call, Call::timeout);
        let call = fuel.into_iter().fold(memory.into_iter().fold(call, Call::memory), Call::fuel);
        let call = self.deadline.into_iter().fold(call, Call::deadline);
        Child::start(call, pipes, self.most_output)
    }

    /// Runs the command to its end.
    ///
    /// # Errors
    ///
    /// As for [`spawn`](Self::spawn) and [`Child::wait`].
    pub fn status(&mut self) -> impl Future<Output = Result<ExitStatus>> + use<> {
        let mut this = self.clone();
        async move {
            let mut child = this.spawn()?;
            // Nobody could read these, so the command must not wait for that.
            (child.stdout, child.stderr) = (None, None);
            child.wait().await
        }
    }

    /// Runs the command to its end, and collects its stdout and stderr unless they are connected
    /// elsewhere.
    ///
    /// # Errors
    ///
    /// As for [`spawn`](Self::spawn) and [`Child::wait_with_output`].
    pub fn output(&mut self) -> impl Future<Output = Result<Output>> + use<> {
        let mut this = self.clone();
        this.stdio[1..].iter_mut().for_each(|output| _ = output.get_or_insert_with(Stdio::piped));
        async move { this.spawn()?.wait_with_output().await }
    }

    /// Programs read these as C strings, each variable as `NAME=value`.
    fn check(&self) -> Result<()> {
        let Launch { name, arguments, env, .. } = &self.launch;
        let variables = env.iter().flat_map(|(name, value)| [name, value]);
        if let Some(text) =
            name.iter().chain(arguments).chain(variables).find(|it| it.contains('\0'))
        {
            bail!(Invalid, "an argument or a variable cannot hold a NUL, as {text:.80?} does");
        }
        if let Some((name, _)) = env.iter().find(|(name, _)| name.is_empty() || name.contains('='))
        {
            bail!(Invalid, "a variable's name cannot be empty or hold `=`, as {name:.80?} does");
        }
        Ok(())
    }
}

impl fmt::Debug for Command {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Command").field("args", &self.launch.arguments).finish_non_exhaustive()
    }
}
