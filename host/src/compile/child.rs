//! Compiles in a child process, which can be held to a limit on memory, and stopped at any moment.
//!
//! The child is this program again, with a socket for its stdin. It greets its parent, reads one
//! job, answers, and exits. It also exits as soon as the other end is closed.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::io::ErrorKind::{NotFound, PermissionDenied};
use std::io::{self, Read, Write};
use std::net::Shutdown;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::process::{self, Command, Stdio};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;
use std::{env, fs, thread};

use rustix::process::{Resource, Rlimit, setrlimit};

use super::{Compiled, Options, compile};
use crate::config::show_size;

/// Set in a child's environment.
const MARK: &str = "ISOLATCH_COMPILER_CHILD";
/// How often a child looks at its memory.
const WATCH_INTERVAL: Duration = Duration::from_millis(10);

static ENABLED: AtomicBool = AtomicBool::new(false);

/// Makes every host in this program compile guests in child processes. Call it first in `main`.
///
/// A child is stopped when it passes `limits.compile_time` or `limits.compile_memory`, or when its
/// load is dropped, and a crash of the compiler ends only the child. Without this, only the scan
/// before compiling holds a guest to those limits.
///
/// ```no_run
/// fn main() {
///     isolatch::compile_in_child_processes();
///     // The rest of the program.
/// }
/// ```
///
/// A child is this same program, started again with the same arguments. There this function does
/// the compiling, and never returns. So whatever comes before it in `main` runs in each child too.
#[expect(clippy::needless_doctest_main, reason = "it shows where the call goes")]
pub fn compile_in_child_processes() {
    if env::var_os(MARK).is_some() {
        process::exit(serve().is_err().into());
    }
    ENABLED.store(true, Ordering::Relaxed);
}

pub fn is_enabled() -> bool {
    ENABLED.load(Ordering::Relaxed)
}

/// The parent's end of the socket.
struct Connection {
    socket: UnixStream,
    is_stopped: AtomicBool,
}

/// Stops a job when it is dropped.
pub struct StopOnDrop(Arc<Connection>);

impl Drop for StopOnDrop {
    fn drop(&mut self) {
        self.0.is_stopped.store(true, Ordering::SeqCst);
        let _ = self.0.socket.shutdown(Shutdown::Both);
    }
}

/// Gives a job that blocks while a child compiles, and what stops it.
pub fn job(
    wasm: bytes::Bytes,
    options: Options,
) -> Result<(impl FnOnce() -> Result<Compiled, String>, StopOnDrop), String> {
    let cannot_start = |why| format!("cannot start the compiler's process: {why}");
    let (socket, theirs) = UnixStream::pair().map_err(cannot_start)?;
    let ours = Arc::new(Connection { socket, is_stopped: AtomicBool::new(false) });
    let stop = StopOnDrop(ours.clone());
    let job = move || {
        let without_child = || {
            tracing::warn!("this program cannot start itself again, so it compiles with no child");
            compile(&wasm, options)
        };
        let mut child = match spawn(theirs) {
            Err(why) if matches!(why.kind(), NotFound | PermissionDenied) => {
                return without_child();
            }
            child => child.map_err(cannot_start)?,
        };
        // Under valgrind, an emulator or a loader, what was started may be some other program.
        let is_alike = receive(&ours.socket).is_ok_and(|(it, _): (u64, _)| it == fingerprint());
        let answer = is_alike.then(|| ask(&ours.socket, &wasm, options));
        // It may have ended already.
        let _ = child.kill();
        let end = child.wait().map_or_else(|why| why.to_string(), |status| status.to_string());
        match answer {
            Some(Ok(outcome)) => outcome,
            None if !ours.is_stopped.load(Ordering::SeqCst) => without_child(),
            _ => Err(format!("the compiler's process ended without an answer ({end})")),
        }
    };
    Ok((job, stop))
}

/// Equal in two processes that can run each other's native code.
fn fingerprint() -> u64 {
    let mut hasher = DefaultHasher::new();
    wasmtime::Engine::default().precompile_compatibility_hash().hash(&mut hasher);
    hasher.finish()
}

fn spawn(socket: UnixStream) -> io::Result<process::Child> {
    let mut arguments = env::args_os();
    // This path holds even after an upgrade has replaced the program's file.
    Command::new("/proc/self/exe")
        .arg0(arguments.next().unwrap_or_default())
        .args(arguments)
        .env(MARK, "1")
        .stdin(OwnedFd::from(socket))
        .stdout(Stdio::null())
        .stderr(Stdio::null())
        // Ctrl-C is for the parent to act on.
        .process_group(0)
        .spawn()
}

fn ask(socket: &UnixStream, wasm: &[u8], options: Options) -> io::Result<Result<Compiled, String>> {
    send(socket, &options, wasm)?;
    let (outcome, code): (Result<(), String>, _) = receive(socket)?;
    Ok(outcome.map(|()| Compiled(code)))
}

/// The child's whole life.
fn serve() -> io::Result<()> {
    // When the machine runs short of memory, the child goes first, and quietly.
    let _ = fs::write("/proc/self/oom_score_adj", "1000");
    let _ = setrlimit(Resource::Core, Rlimit { current: Some(0), maximum: Some(0) });

    let socket = UnixStream::from(io::stdin().as_fd().try_clone_to_owned()?);
    send(&socket, &fingerprint(), &[])?;
    let (options, wasm): (Options, _) = receive(&socket)?;
    let (done, outcome) = std::sync::mpsc::sync_channel(1);
    thread::Builder::new().spawn(move || done.send(compile(&wasm, options)).is_ok())?;

    let limit = options.limits.memory;
    let outcome = loop {
        let outcome = outcome.recv_timeout(WATCH_INTERVAL);
        if peak_memory()? > limit {
            let limit = show_size(limit);
            break Err(format!("compiling it needed more than `limits.compile_memory` of {limit}"));
        }
        match outcome {
            Ok(outcome) => break outcome,
            Err(std::sync::mpsc::RecvTimeoutError::Timeout) if is_open(&socket)? => {}
            Err(_) => break Err("the compiler crashed".to_owned()),
        }
    };
    match outcome {
        Ok(Compiled(code)) => send(&socket, &Ok::<(), String>(()), &code),
        Err(why) => send(&socket, &Err::<(), String>(why), &[]),
    }
}

fn is_open(mut socket: &UnixStream) -> io::Result<bool> {
    socket.set_nonblocking(true)?;
    let is_open = socket.read(&mut [0]).is_err_and(|why| why.kind() == io::ErrorKind::WouldBlock);
    socket.set_nonblocking(false).map(|()| is_open)
}

/// The most that this process has had resident, in bytes.
fn peak_memory() -> io::Result<u64> {
    let status = fs::read_to_string("/proc/self/status")?;
    let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:")?.strip_suffix("kB"));
    Ok(line.and_then(|it| it.trim().parse::<u64>().ok()).unwrap_or(0) << 10)
}

/// A message is a header in CBOR, with the length of the bytes that follow it.
fn send(mut socket: &UnixStream, header: &impl serde::Serialize, bytes: &[u8]) -> io::Result<()> {
    let mut encoded = Vec::new();
    ciborium::into_writer(&(header, bytes.len()), &mut encoded).map_err(io::Error::other)?;
    socket.write_all(&encoded)?;
    socket.write_all(bytes)
}

fn receive<T: serde::de::DeserializeOwned>(socket: &UnixStream) -> io::Result<(T, Vec<u8>)> {
    let (header, length): (T, u64) = ciborium::from_reader(socket).map_err(io::Error::other)?;
    let mut bytes = Vec::new();
    if (socket.take(length).read_to_end(&mut bytes)? as u64) < length {
        return Err(io::ErrorKind::UnexpectedEof.into());
    }
    Ok((header, bytes))
}
