//! Running the project's programs, and tests that need a process to themselves.

use std::env;
use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::LazyLock;

use rustix::pty::{self, OpenptFlags};

/// Where the programs are. Cargo builds another package's programs for no test, so this does.
static BUILT: LazyLock<PathBuf> = LazyLock::new(|| {
    let test = env::current_exe().unwrap();
    let folder = test.ancestors().nth(2).unwrap();
    let mut cargo = cargo();
    cargo.args(["build", "--quiet", "--bins", "--examples"]);
    cargo.args(folder.ends_with("release").then_some("--release"));
    assert!(cargo.status().unwrap().success());
    folder.to_owned()
});

fn cargo() -> Command {
    let mut cargo = Command::new(env!("CARGO"));
    cargo.current_dir(Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap());
    // Build scripts watch the variables that Cargo sets for a test, and would all run again.
    let set_for_tests =
        |name: &str| name.starts_with("CARGO_PKG_") || name.starts_with("CARGO_MANIFEST_");
    for (name, _) in env::vars_os().filter(|(name, _)| name.to_str().is_some_and(set_for_tests)) {
        cargo.env_remove(name);
    }
    cargo
}

/// The guest `program`, as a core module for WASI preview 1.
pub fn preview1_program() -> &'static str {
    static PATH: LazyLock<String> = LazyLock::new(|| {
        let (mut cargo, target) = (cargo(), concat!(env!("CARGO_TARGET_TMPDIR"), "/preview1"));
        cargo.args(["build", "--quiet", "--package", "program", "--profile", "guest-dev"]);
        cargo.args(["--target", "wasm32-wasip1", "--target-dir", target]);
        assert!(cargo.status().unwrap().success(), "`make test` adds the target wasm32-wasip1");
        format!("{target}/wasm32-wasip1/guest-dev/program.wasm")
    });
    &PATH
}

pub fn example(name: &str) -> Command {
    program(&format!("examples/{name}"))
}

pub fn isolatch() -> Command {
    program("isolatch")
}

pub fn program(path: &str) -> Command {
    let mut command = Command::new(BUILT.join(path));
    command.env("XDG_CACHE_HOME", env!("CARGO_TARGET_TMPDIR"));
    command.env("XDG_DATA_HOME", env!("CARGO_TARGET_TMPDIR"));
    // A developer's shell may point at a real cluster.
    for (name, _) in
        env::vars_os().filter(|(name, _)| name.as_encoded_bytes().starts_with(b"ISOLATCH_"))
    {
        command.env_remove(name);
    }
    command
}

/// What a program draws when its stderr is a terminal.
pub fn on_a_terminal(mut program: Command) -> String {
    let flags = OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC;
    let screen = pty::openpt(flags).unwrap();
    pty::unlockpt(&screen).unwrap();
    let terminal = pty::ioctl_tiocgptpeer(&screen, flags).unwrap();
    let mut process =
        program.env("TERM", "xterm").stdout(Stdio::null()).stderr(terminal).spawn().unwrap();
    drop(program);
    let mut drawn = Vec::new();
    // A terminal ends with an error, once nobody holds its other side.
    let _ = File::from(screen).read_to_end(&mut drawn);
    assert!(process.wait().unwrap().success());
    String::from_utf8_lossy(&drawn).into_owned()
}

/// In a test's usual process, runs that test again in a new one, after the shell command `first`,
/// and gives `false`. In the new one it gives `true`.
pub fn in_its_own_process(first: &str) -> bool {
    stderr_alone(first).is_none()
}

/// The same, giving what the new process wrote to stderr, or in that process `None`.
pub fn stderr_alone(first: &str) -> Option<String> {
    const MARK: &str = "ISOLATCH_TEST_ALONE";
    if env::var_os(MARK).is_some() {
        return None;
    }
    let mut shell = Command::new("sh");
    shell.args(["-c", &format!("{first} && exec \"$0\" \"$@\"")]).arg(env::current_exe().unwrap());
    shell.args(["--exact", std::thread::current().name().unwrap(), "--nocapture"]).env(MARK, "1");
    let output = shell.output().unwrap();
    let [stdout, stderr] =
        [&output.stdout, &output.stderr].map(|bytes| String::from_utf8_lossy(bytes));
    println!("{stdout}{stderr}");
    assert!(output.status.success() && stdout.contains("1 passed"));
    Some(stderr.into_owned())
}
