//! `isolatch run`.

use std::fs;
use std::io::{BufRead, BufReader, Read, Write};
use std::process::Command;
use std::time::SystemTime;

use isolatch_guests::{MATH, PROGRAM};
use tempfile::TempDir;

use crate::support::command::{feed, finish, run, start, with};
use crate::support::{isolatch, on_a_terminal, preview1_program};

fn both() -> [&'static str; 2] {
    [PROGRAM, preview1_program()]
}

#[test]
fn all_after_the_file_belongs_to_the_guest() {
    for file in both() {
        let words =
            run(&["run", "--memory", "64MiB", file, "--timeout", "x", "-h", "--", "", "--help"]);
        words
            .prints("[\"program.wasm\", \"--timeout\", \"x\", \"-h\", \"--\", \"\", \"--help\"]\n");
        run(&["run", file, "--", "a"]).prints("[\"program.wasm\", \"--\", \"a\"]\n");
    }
}

#[test]
fn only_the_variables_that_are_given_are_set() {
    let mut command = with(&[
        "run",
        "--env",
        "b=x=\ny",
        "--env",
        "a=",
        "--env",
        "OWN",
        preview1_program(),
        "env",
    ]);
    command.env("OWN", "mine").env("SECRET", "hidden");
    finish(start(command), b"").prints("b=x=\ny\na=\nOWN=mine\n");
}

#[test]
fn bytes_pass_through_unchanged_and_as_they_come() {
    for file in both() {
        let mut process = start(with(&["run", file, "answer"]));
        let mut answers = BufReader::new(process.stdout.take().unwrap()).lines();
        for word in ["one", "\x1b[2J"] {
            writeln!(process.stdin.as_mut().unwrap(), "{word}").unwrap();
            assert_eq!(answers.next().unwrap().unwrap(), format!("{word}!"));
        }
        assert_eq!(finish(process, b"").status, 0);

        let bytes: Vec<_> = (0..=255).cycle().take(3 << 20).collect();
        let mut process = start(with(&["run", file, "cat"]));
        let (mut stdin, sent) = (process.stdin.take().unwrap(), bytes.clone());
        std::thread::spawn(move || stdin.write_all(&sent));
        assert!(process.wait_with_output().unwrap().stdout == bytes);
    }
}

#[test]
fn output_that_is_not_read_is_not_kept() {
    let mut process =
        start(with(&["run", "--timeout", "2s", preview1_program(), "zeros", "9000000000"]));
    process.stdout.as_mut().unwrap().read_exact(&mut [0]).unwrap();
    assert_eq!(process.wait().unwrap().code(), Some(124));
    let mut held = Vec::new();
    process.stdout.unwrap().read_to_end(&mut held).unwrap();
    assert!(held.len() < 1 << 20);
}

/// Runs a line of shell, in which `$0` is the command and `$1` the program.
fn shell(line: &str) -> String {
    let mut shell = Command::new("sh");
    shell.args(["-c", line]).arg(isolatch().get_program()).arg(preview1_program());
    shell.env("XDG_CACHE_HOME", env!("CARGO_TARGET_TMPDIR")).env_remove("ISOLATCH_CONNECT");
    let ran = finish(start(shell), b"a\nb\n");
    assert_eq!(ran.stderr, "");
    ran.stdout
}

#[test]
fn it_behaves_in_a_shell_as_other_programs_do() {
    let in_order: String = (0..200).map(|n| format!("{n}\n")).collect();
    assert_eq!(shell("$0 run $1 turns 2>&1"), in_order);
    assert_eq!(shell("$0 run $1 exit 0; cat"), "a\nb\n");
    assert_eq!(shell("exec 3>&1; ($0 run $1 yes; echo $? >&3) | head -n 1 >/dev/null"), "141\n");
    let full = shell("$0 run $1 say hi 2>&1 >/dev/full; echo $?");
    assert!(full.contains("cannot write to stdout") && full.ends_with("125\n"), "{full}");
}

#[test]
fn files_and_clocks_work_in_a_preview_1_module() {
    let root = TempDir::new().unwrap();
    let grant = format!("{}::/:rw", root.path().display());
    let with_files =
        |words: &[&str]| run(&[&["run", "--dir", &grant, preview1_program()], words].concat());
    with_files(&["write", "a", "four"]).prints("");
    with_files(&["write", "/b", ""]).prints("");
    with_files(&["tidy", "/"]).prints("a 4\n");
    with_files(&["read", "kept/a"]).prints("four");
    assert_eq!(fs::read_dir(&root).unwrap().count(), 1);
    with_files(&["links"]).prints("6 (6, 3) pot hard Ok(99s)\n");
    assert_ne!(with_files(&["random"]).stdout, with_files(&["random"]).stdout);
    assert_eq!(run(&["run", preview1_program(), "read", "/etc/passwd"]).status, 1);

    let times = with_files(&["clocks"]).stdout;
    let times: Vec<u64> = times.split_whitespace().map(|it| it.parse().unwrap()).collect();
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs();
    assert!(times[0] >= 20 && now.abs_diff(times[1]) < 600, "{times:?}");
}

#[test]
fn a_directory_is_removed_by_a_path_that_ends_in_a_slash() {
    for program in [PROGRAM, preview1_program()] {
        let root = TempDir::new().unwrap();
        fs::create_dir(root.path().join("folder")).unwrap();
        fs::write(root.path().join("file"), "").unwrap();
        std::os::unix::fs::symlink("folder", root.path().join("link")).unwrap();
        let remove = |path, mode| {
            let grant = format!("{}::/{mode}", root.path().display());
            run(&["run", "--dir", &grant, program, "rmdir", path]).status
        };
        for path in ["file/", "link/", "/", "../"] {
            assert_eq!(remove(path, ":rw"), 1, "{path}");
        }
        assert_eq!(remove("folder/", ""), 1);
        assert_eq!(fs::read_dir(&root).unwrap().count(), 3);
        assert_eq!(remove("folder//", ":rw"), 0);
        assert!(!root.path().join("folder").exists());
    }
}

#[test]
fn the_guests_status_is_told_from_isolatchs_own() {
    let exited = run(&["run", preview1_program(), "exit", "42"]);
    assert_eq!((exited.status, &*exited.stderr), (42, ""));
    for (words, status, message) in [
        (&["--fuel", "1000", PROGRAM][..], 124, "`limits.fuel`"),
        (&["--deadline", "100ms", PROGRAM, "sleep", "9"], 124, "deadline of 100ms"),
        (&["--wrong", PROGRAM], 125, "--wrong"),
        (&["--timeout", "soon", PROGRAM], 125, "duration"),
        (&[], 125, "FILE"),
        (&["--dir", "no/such::/", PROGRAM], 125, "no/such"),
        (&[MATH], 126, "not a command"),
        (&["no/such.wasm"], 127, "No such file"),
        (&[concat!(env!("CARGO_MANIFEST_DIR"), "/Cargo.toml")], 126, "not WebAssembly"),
        (&[PROGRAM, "panic"], 134, "trap"),
        (&["--memory", "8MiB", PROGRAM, "hoard"], 137, "8MiB"),
    ] {
        run(&[&["run"], words].concat()).fails(status, message);
    }
    assert_eq!(feed(&["run", PROGRAM, "panic"], "").stderr.matches("out of tea").count(), 1);
}

#[test]
fn there_is_a_time_limit_only_if_one_is_asked_for() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let path = file.path().to_str().unwrap();
    fs::write(path, "[limits]\ntimeout = \"100ms\"").unwrap();
    assert_eq!(run(&["run", "--config", path, PROGRAM, "spin"]).status, 124);

    // The default of other commands would end it after 30 s.
    fs::write(path, "[limits]\nmemory = \"64MiB\"").unwrap();
    run(&["run", "--config", path, preview1_program(), "sleep", "31"]).prints("");
}

#[test]
fn a_terminal_gets_only_colours_unless_a_flag_allows_more() {
    let text = "\x1b[31mred\x1b[0m\x1b]0;title\x07\x1b[2J.";
    assert_eq!(on_a_terminal(with(&["run", PROGRAM, "say", text])), "\x1b[31mred\x1b[0m.\r\n");
    let allowed = on_a_terminal(with(&["run", "--allow-escapes", PROGRAM, "say", text]));
    assert_eq!(allowed, format!("{text}\r\n"));
    assert_eq!(on_a_terminal(with(&["run", preview1_program(), "terminals"])), "false true\r\n");
}

#[test]
fn a_preview_1_module_is_wrapped_once_and_cached() {
    let cache = TempDir::new().unwrap();
    let entries = || {
        let mut command = with(&["run", preview1_program(), "exit", "0"]);
        command.env("XDG_CACHE_HOME", cache.path());
        finish(start(command), b"").prints("");
        let entries = fs::read_dir(cache.path().join("isolatch")).unwrap();
        let inode = |entry: fs::DirEntry| std::os::unix::fs::DirEntryExt::ino(&entry);
        entries.map(|entry| inode(entry.unwrap())).collect::<Vec<_>>()
    };
    let first = entries();
    assert_eq!((first.len(), entries()), (1, first));
}
