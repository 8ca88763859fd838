//! `guest.command()`.

use std::fs;
use std::os::unix::fs::symlink;
use std::os::unix::process::ExitStatusExt;

use isolatch::command::{Command, Stdio};
use isolatch::config::Dir;
use isolatch::{ErrorKind, Guest, Handle, Observe};
use isolatch_guests::{ACTOR, MATH, PROGRAM};
use isolatch_scenarios::actors::Actor;
use tempfile::TempDir;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};

use crate::support::cluster::Pair;
use crate::support::{Log, SOON, at_rest, component, config, fails, load, preview1_program, until};

async fn both() -> [Guest; 2] {
    [load(PROGRAM, |_| {}).await.1, load(preview1_program(), |_| {}).await.1]
}

async fn stdout(command: &mut Command) -> String {
    let output = command.output().await.unwrap();
    assert!(output.status.success(), "{output:?}");
    String::from_utf8(output.stdout).unwrap()
}

#[tokio::test]
async fn a_command_gets_its_arguments_and_input_and_gives_both_outputs() {
    for guest in both().await {
        let words = stdout(guest.command().arg("a b").args(["", "--é"])).await;
        assert_eq!(words, "[\"program\", \"a b\", \"\", \"--é\"]\n");
        assert_eq!(stdout(guest.command().arg("upper").stdin("tea")).await, "TEA");
        assert_eq!(stdout(guest.command().arg("upper")).await, "");
        let said = guest.command().args(["say", "hi"]).output().await.unwrap();
        assert_eq!((&*said.stdout, &*said.stderr), (&b"hi\n"[..], &b"hi\n"[..]));
        let bytes: Vec<_> = (0..=255).cycle().take(300_000).collect();
        assert!(guest.command().arg("cat").stdin(&bytes).output().await.unwrap().stdout == bytes);
    }
}

#[tokio::test]
async fn variables_join_the_granted_ones_for_one_run() {
    let granted = [("A", "1"), ("B", "2")].map(|(name, value)| (name.into(), value.into()));
    let (_, guest) = load(PROGRAM, |config| config.grants.env = granted.into()).await;
    let set =
        stdout(guest.command().arg("env").env("C", "x").envs([("A", "a=b"), ("C", "3")])).await;
    assert_eq!(set, "B=2\nA=a=b\nC=3\n");
    assert_eq!(stdout(guest.command().arg("env")).await, "A=1\nB=2\n");
    fails(guest.command().env("A=", "").status().await, ErrorKind::Invalid, &["`=`"]);
    fails(guest.command().arg("a\0").status().await, ErrorKind::Invalid, &["NUL"]);
}

#[tokio::test]
async fn exiting_with_zero_is_success_and_a_preview_1_module_keeps_its_code() {
    let [component, module] = both().await;
    for (guest, code, status) in
        [(&component, 0, 0), (&component, 1, 1), (&module, 0, 0), (&module, 33, 33)]
    {
        let exited = guest.command().args(["exit", &code.to_string()]).status().await.unwrap();
        assert_eq!((exited.code(), exited.success()), (Some(status), status == 0));
    }
}

#[tokio::test]
async fn a_preview_1_module_takes_as_many_arguments_as_its_adapter_has_room_for() {
    let (_, module) = load(preview1_program(), |_| {}).await;
    assert_eq!(stdout(module.command().args(["a"; 7000])).await.matches("\"a\"").count(), 7000);
    assert!(stdout(module.command().arg("a".repeat(56_000))).await.len() > 56_000);
    fails(module.command().args(["a"; 9000]).status().await, ErrorKind::Limit, &["7,000"]);
}

#[tokio::test]
async fn a_plain_call_of_run_that_exits_with_zero_succeeds() {
    let module = component(
        r#"(module (import "wasi_snapshot_preview1" "proc_exit" (func $exit (param i32)))
             (memory (export "memory") 1) (func (export "_start") (call $exit (i32.const 0))))"#,
    );
    load(module, |_| {}).await.1.call::<()>("run#run", ()).await.unwrap();
}

#[tokio::test]
async fn pipes_carry_a_conversation() {
    for guest in both().await {
        let mut child = guest
            .command()
            .arg("answer")
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let mut answers = BufReader::new(child.stdout.take().unwrap()).lines();
        for word in ["one", "two"] {
            child.stdin.as_mut().unwrap().write_all(format!("{word}\n").as_bytes()).await.unwrap();
            assert_eq!(answers.next_line().await.unwrap().unwrap(), format!("{word}!"));
        }
        assert!(child.wait().await.unwrap().success());
        assert_eq!(answers.next_line().await.unwrap(), None);
    }
}

#[tokio::test]
async fn a_full_pipe_holds_the_command_up_and_output_has_a_bound() {
    let (_, guest) = load(PROGRAM, |config| config.limits.payload = 1 << 20).await;
    let mut zeros = guest.command();
    zeros.args(["zeros", "3000000"]).stdout(Stdio::piped());
    let mut child = zeros.spawn().unwrap();
    let count = tokio::io::copy(child.stdout.as_mut().unwrap(), &mut tokio::io::sink()).await;
    assert_eq!((count.unwrap(), child.wait().await.unwrap().code()), (3_000_000, Some(0)));
    fails(zeros.output().await, ErrorKind::Limit, &["stdout", "`limits.payload`"]);

    let mut unread =
        guest.command().arg("yes").stdout(Stdio::piped()).timeout(SOON * 5).spawn().unwrap();
    let late = guest.command().arg("spin").deadline(SOON).output().await;
    fails(late, ErrorKind::Timeout, &["deadline"]);
    fails(unread.wait().await, ErrorKind::Timeout, &[]);
    let mut held = Vec::new();
    unread.stdout.unwrap().read_to_end(&mut held).await.unwrap();
    assert!(held.len() <= 2 * (64 << 10), "{}", held.len());
}

#[tokio::test]
async fn a_command_is_a_call_with_the_same_limits_errors_and_pool() {
    let (host, guest) = load(PROGRAM, |config| config.pool.reuse = 100).await;
    let error = fails(
        guest.command().arg("spin").timeout(SOON).output().await,
        ErrorKind::Timeout,
        &["`run`"],
    );
    assert!("spinning\n".starts_with(error.output()));
    fails(
        guest.command().arg("hoard").memory(8 << 20).status().await,
        ErrorKind::OutOfMemory,
        &["8MiB"],
    );
    let error = fails(guest.command().arg("panic").output().await, ErrorKind::Trap, &[]);
    assert!(error.message().starts_with("out of tea") && error.output().contains("panicked"));
    assert!(guest.command().status().await.unwrap().success());
    let stats = at_rest(&host).await;
    assert_eq!((stats.succeeded, stats.idle), (1, 0));

    let profiler = isolatch::Profiler::start();
    profiler.measure(guest.command().status().debug(0)).await.unwrap();
    assert!(profiler.chrome_trace().contains("program.run"));
    let math = host.load(MATH).await.unwrap();
    fails(math.command().spawn(), ErrorKind::NotFound, &["not a command", "wasi:cli/run"]);
}

#[tokio::test]
async fn a_child_that_is_killed_or_dropped_frees_its_slot() {
    let (host, guest) = load(PROGRAM, |config| config.pool.size = Some(1)).await;
    for is_killed in [true, false] {
        let mut child = guest.command().arg("spin").stdout(Stdio::piped()).spawn().unwrap();
        child.stdout.as_mut().unwrap().read_u8().await.unwrap();
        if is_killed {
            child.kill();
            assert_eq!(child.wait().await.unwrap().signal(), Some(9));
        }
    }
    assert_eq!(at_rest(&host).await.running, 0);
}

#[tokio::test]
async fn output_that_is_not_connected_is_logged() {
    let (log, (_, guest)) = (Log::capture(), load(PROGRAM, |_| {}).await);
    guest.command().args(["say", "kettle"]).stderr(Stdio::null()).status().await.unwrap();
    assert_eq!(log.text().matches("kettle").count(), 1, "{}", log.text());
}

#[tokio::test]
async fn a_granted_directory_is_narrowed_for_one_run() {
    let root = TempDir::new().unwrap();
    for user in ["ada", "bob"] {
        fs::create_dir(root.path().join(user)).unwrap();
        fs::write(root.path().join(user).join("name"), user).unwrap();
    }
    symlink("bob", root.path().join("eve")).unwrap();
    let grant = vec![Dir::writable(root.path(), "/data")];
    let (_, guest) = load(PROGRAM, |config| config.grants.dirs = grant).await;
    let as_user =
        |user: &str, words: &[&str]| guest.command().narrow_dir("/data", user).args(words).clone();

    assert_eq!(stdout(&mut as_user("ada", &["read", "/data/name"])).await, "ada");
    assert!(!as_user("ada", &["read", "/data/../bob/name"]).status().await.unwrap().success());
    stdout(&mut as_user("ada", &["write", "/data/new", "text"])).await;
    assert_eq!(fs::read_to_string(root.path().join("ada/new")).unwrap(), "text");
    let refused =
        as_user("bob", &["write", "/data/new", "text"]).read_only_dir("/data").status().await;
    assert!(!refused.unwrap().success() && !root.path().join("bob/new").exists());
    assert_eq!(stdout(guest.command().args(["read", "/data/bob/name"])).await, "bob");

    for user in ["eve", "..", "ada/..", "/", "", ".", "nobody", "ada/name"] {
        fails(as_user(user, &[]).status().await, ErrorKind::Invalid, &["cannot narrow `/data`"]);
    }
    fails(guest.command().read_only_dir("/etc").status().await, ErrorKind::Denied, &["`/data`"]);
}

#[tokio::test]
async fn a_command_takes_no_instance_that_was_made_before_its_run_was_known() {
    let (host, guest) = load(PROGRAM, |config| config.pool.ready = 1).await;
    until(|| host.pool().stats().idle == 1).await;
    let _running = guest.command().arg("spin").stdout(Stdio::piped()).spawn().unwrap();
    until(|| host.pool().stats().running == 1).await;
    assert_eq!(host.pool().stats().idle, 1);
    fails(guest.spawn::<()>("$run", ()).await, ErrorKind::Invalid, &["spawned"]);
}

#[tokio::test]
async fn a_guest_cannot_run_a_command() {
    let (host, program) = load(PROGRAM, |_| {}).await;
    let actor: Handle<dyn Actor> = host.load(ACTOR).await.unwrap().call("actor", ()).await.unwrap();
    let outcome = actor.burst(program.into(), "$run".into(), 1).await;
    fails(outcome, ErrorKind::Denied, &["a guest cannot run a command"]);
}

#[tokio::test]
async fn a_preview_1_module_has_all_of_its_memory_to_itself() {
    // As Go's runtime does, it fills all that there is, and takes what it grows to come next.
    let module = component(
        r#"(module
          (import "wasi_snapshot_preview1" "fd_write" (func $write (param i32 i32 i32 i32) (result i32)))
          (import "wasi_snapshot_preview1" "proc_exit" (func $exit (param i32)))
          (memory (export "memory") 1 3)
          (data (i32.const 100) "tea") (data $passive "pot")
          (func $expect (param i32 i32) (if (i32.ne (local.get 0) (local.get 1)) (then unreachable)))
          (func $print
            (i64.store (i32.const 0) (i64.const 0))
            (i64.store (i32.const 8) (i64.const 0x6_0000_0064))
            (drop (call $write (i32.const 1) (i32.const 0) (i32.const 2) (i32.const 16)))
            (call $expect (i32.load (i32.const 16)) (i32.const 6)))
          (func (export "_start")
            (memory.init $passive (i32.const 103) (i32.const 0) (i32.const 3))
            (call $print)
            (call $expect (memory.size) (i32.const 1))
            (call $expect (memory.grow (i32.const 2)) (i32.const 1))
            (call $expect (memory.grow (i32.const 1)) (i32.const -1))
            (memory.fill (i32.const 0) (i32.const 120) (i32.const 196608))
            (i32.store8 (i32.const 50) (i32.const 121))
            (memory.copy (i32.const 102) (i32.const 50) (i32.const 1))
            (call $print)
            (call $expect (i32.load8_u (i32.const 196607)) (i32.const 120))
            (memory.fill (i32.const -65536) (i32.const 0) (i32.const 1))
            (call $exit (i32.const 0))))"#,
    );
    let error = load(module, |_| {}).await.1.command().output().await.unwrap_err();
    assert_eq!(error.output(), "teapotxxyxxx", "{error:?}");
    assert!(!error.message().contains("unreachable"), "{error:?}");
}

#[tokio::test]
async fn an_empty_write_checks_its_descriptor_and_an_empty_read_does_not_wait() {
    let module = component(
        r#"(module
          (import "wasi_snapshot_preview1" "fd_read" (func $read (param i32 i32 i32 i32) (result i32)))
          (import "wasi_snapshot_preview1" "fd_write" (func $write (param i32 i32 i32 i32) (result i32)))
          (memory (export "memory") 1)
          (func $expect (param i32 i32) (if (i32.ne (local.get 0) (local.get 1)) (then unreachable)))
          (func $with (param $buffers i32) (local $bad-descriptor i32)
            (local.set $bad-descriptor (i32.const 8))
            (call $expect (local.get $bad-descriptor)
              (call $write (i32.const 99) (i32.const 0) (local.get $buffers) (i32.const 64)))
            (call $expect (i32.const 0)
              (call $write (i32.const 1) (i32.const 0) (local.get $buffers) (i32.const 64)))
            (call $expect (i32.const 0)
              (call $read (i32.const 0) (i32.const 0) (local.get $buffers) (i32.const 64))))
          (func (export "_start") (call $with (i32.const 0)) (call $with (i32.const 2))))"#,
    );
    let (_host, guest) = load(module, |_| {}).await;
    let mut child = guest.command().stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    let _open = child.stdin.take();
    let output = child.wait_with_output().await.unwrap();
    assert!(output.status.success() && output.stdout.is_empty(), "{output:?}");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_command_runs_on_another_node_with_its_streams() {
    let mut config = config();
    config.node.name = "far".to_owned();
    let pair = Pair::start(config).await;
    let guest = pair.host.load(preview1_program()).await.unwrap();
    let mut far = Command::new(pair.cluster.on("far", &guest));
    let text = "tea ".repeat(50_000);
    assert!(stdout(far.clone().arg("upper").stdin(&text)).await == text.to_uppercase());
    assert_eq!(far.args(["exit", "7"]).status().await.unwrap().code(), Some(7));
    assert_eq!(pair.host.pool().stats().succeeded, 0);
}
