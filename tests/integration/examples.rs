//! The examples, run as a user runs them.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::process::{Command, Stdio};

use image::RgbImage;
use tempfile::TempDir;

use crate::support::example;

fn stdout(command: &mut Command) -> String {
    let output = command.output().unwrap();
    assert!(output.status.success(), "{output:?}");
    String::from_utf8(output.stdout).unwrap()
}

#[test]
fn add4_prints_ten_twice() {
    assert_eq!(stdout(&mut example("add4")), "10\n10\n");
}

#[test]
fn typed_plugin_calls_a_plugin_that_calls_back() {
    let html = r#"<div class="notes"><h1>Tea</h1><p>Hot &amp; strong.</p><h2>Green</h2></div>"#;
    let printed = format!("{html}\n1: Tea\n2: Green\nrefused: Some(Empty)\n");
    assert_eq!(stdout(&mut example("typed_plugin")), printed);
}

#[test]
fn startup_times_each_step_once_and_retries_the_database() {
    let printed = stdout(&mut example("startup"));
    let lines: Vec<_> = printed.lines().collect();
    let mut names: Vec<_> = lines.iter().map(|line| line.split(' ').next().unwrap()).collect();
    names[1..3].sort_unstable();
    assert_eq!(names, ["config", "database", "templates", "router", "listen", "ready"]);
    for line in &lines[..5] {
        assert!(line.contains(" ms"), "{line}");
        assert_eq!(line.ends_with("(2 attempts)"), line.starts_with("database"), "{line}");
    }
}

#[test]
fn thumbnails_gets_through_its_own_samples() {
    let folder = TempDir::new().unwrap();
    let printed = stdout(example("thumbnails").current_dir(&folder));
    assert!(
        printed.contains("\"bomb.gif\": out-of-memory")
            && printed.contains("\"truncated.png\": app")
    );
    assert!(printed.ends_with("\n4 ok, 2 failed\n"), "{printed}");
    assert!(printed.lines().nth_back(1).unwrap().contains("on purpose"), "{printed}");
    for name in ["rings.png", "ripples.JPG", "waves.gif", "whorls.webp"] {
        let thumbnail = folder.path().join(format!("target/thumbnails/{name}.png"));
        assert_eq!(image::image_dimensions(thumbnail).unwrap(), (256, 192));
    }
}

#[test]
fn thumbnails_treats_a_folder_and_its_names_as_untrusted() {
    let root = TempDir::new().unwrap();
    let (input, output) = (root.path().join("in"), root.path().join("new/out"));
    let outside = root.path().join("outside.png");
    RgbImage::new(3, 2).save(&outside).unwrap();
    fs::create_dir_all(input.join("folder.png")).unwrap();
    for name in
        [&b"<img src=x onerror=alert(1)>.png"[..], b"a\"b #?%.PnG", b"\xff.png", b"notes.txt"]
    {
        fs::copy(&outside, input.join(OsStr::from_bytes(name))).unwrap();
    }
    fs::write(input.join("<b>\x1b[2J.jpeg"), "").unwrap();
    std::os::unix::fs::symlink(&outside, input.join("link.png")).unwrap();
    rustix::fs::mkfifoat(rustix::fs::CWD, input.join("pipe.gif"), rustix::fs::Mode::RWXU).unwrap();

    let printed = stdout(example("thumbnails").arg(&input).arg(&output));
    assert!(printed.ends_with("\n3 ok, 3 failed\n") && !printed.contains('\x1b'), "{printed}");
    assert!(!printed.contains("on purpose"), "{printed}");
    let sheet = fs::read_to_string(output.join("index.html")).unwrap();
    assert!(
        sheet.contains("&lt;img src=x onerror")
            && !sheet.contains("<img src=x")
            && !sheet.contains("<b>")
    );
    assert!(sheet.contains(r#"src="a%22b%20%23%3F%25%2EPnG%2Epng""#));
    assert_eq!(image::image_dimensions(output.join("a\"b #?%.PnG.png")).unwrap(), (3, 2));
}

#[test]
fn thumbnails_shows_progress_on_a_terminal() {
    let folder = TempDir::new().unwrap();
    let mut thumbnails = example("thumbnails");
    thumbnails.current_dir(&folder);
    assert!(crate::support::on_a_terminal(thumbnails).contains("/6"));
}

#[test]
fn thumbnails_names_a_folder_that_it_cannot_open() {
    let output = example("thumbnails").arg("no/such/folder").output().unwrap();
    assert!(!output.status.success());
    assert!(String::from_utf8_lossy(&output.stderr).contains("no/such/folder"));
}

#[test]
fn thumbnails_ends_with_an_error_when_it_cannot_write_one() {
    let folder = TempDir::new().unwrap();
    fs::create_dir_all(folder.path().join("target/thumbnails/rings.png.png")).unwrap();
    let output = example("thumbnails").current_dir(&folder).output().unwrap();
    assert!(!output.status.success() && output.stdout.is_empty(), "{output:?}");
    assert!(String::from_utf8_lossy(&output.stderr).contains("cannot write \"rings.png.png\""));
}

#[test]
fn thumbnails_goes_on_past_a_name_that_is_too_long_to_extend() {
    let folder = TempDir::new().unwrap();
    RgbImage::new(3, 2).save(folder.path().join("a".repeat(251) + ".png")).unwrap();
    let printed = stdout(example("thumbnails").current_dir(&folder).args([".", "out"]));
    assert!(printed.ends_with("\n0 ok, 1 failed\n"), "{printed}");
}

/// The most memory that the example took, in KiB, over so many pictures.
fn peak_memory(root: &Path, pictures: usize) -> usize {
    let input = root.join(pictures.to_string());
    fs::create_dir(&input).unwrap();
    RgbImage::new(8, 8).save(input.join("0.png")).unwrap();
    // Padded, so that holding the files would show.
    fs::File::options().append(true).open(input.join("0.png")).unwrap().set_len(16 << 10).unwrap();
    for n in 1..pictures {
        fs::hard_link(input.join("0.png"), input.join(format!("{n}.png"))).unwrap();
    }
    let mut process = example("thumbnails")
        .arg(input)
        .arg(root.join("out"))
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    let mut peak = 0;
    while process.try_wait().unwrap().is_none() {
        let status =
            fs::read_to_string(format!("/proc/{}/status", process.id())).unwrap_or_default();
        let high_water =
            status.split("VmHWM:").nth(1).and_then(|rest| rest.split_whitespace().next());
        peak = high_water.map_or(peak, |kib| kib.parse().unwrap());
        std::thread::sleep(std::time::Duration::from_millis(5));
    }
    let printed = process.wait_with_output().unwrap().stdout;
    assert!(printed.ends_with(format!("\n{pictures} ok, 0 failed\n").as_bytes()));
    peak
}

#[test]
fn thumbnails_holds_memory_flat_over_ten_thousand_files() {
    let root = TempDir::new().unwrap();
    // The first run may have to compile, which takes more than any number of files.
    let [_, few, many] = [1, 1000, 10_000].map(|pictures| peak_memory(root.path(), pictures));
    assert!(many < few + 8000, "{few} KiB, then {many} KiB");
}

#[test]
fn plugins_reads_inside_its_directory_and_nowhere_else() {
    let printed = stdout(&mut example("plugins"));
    let lines: Vec<_> = printed.lines().collect();
    let [inside, parent, link, absolute, direct] = lines[..] else { panic!("{printed}") };
    assert_eq!(inside, "greeting.txt: read \"Hello, plugin\"");
    for escape in [parent, link, absolute] {
        assert!(escape.contains(": refused: a path led outside"), "{printed}");
    }
    assert!(direct.starts_with("without the handle: refused: "), "{printed}");
}

fn word_count(text: impl AsRef<[u8]>) -> String {
    let folder = TempDir::new().unwrap();
    fs::write(folder.path().join("text"), text).unwrap();
    stdout(example("word_count").arg(folder.path().join("text")))
}

#[test]
fn word_count_prints_the_top_ten_by_count_and_then_by_word() {
    let printed = word_count("l k j i h g f e d c b a\r\nz\tz  z\nk");
    assert_eq!(printed, "3 z\n2 k\n1 a\n1 b\n1 c\n1 d\n1 e\n1 f\n1 g\n1 h\n");
    assert_eq!(word_count(""), "");
}

#[test]
fn word_count_splits_no_word_between_chunks() {
    let text = "naïveté words ".repeat(150_001) + &"日本語\u{3000}".repeat(200_000);
    assert_eq!(word_count(text), "200000 日本語\n150001 naïveté\n150001 words\n");
}

#[test]
fn word_count_copes_with_byte_order_marks_and_invalid_utf8() {
    assert_eq!(word_count(b"\xef\xbb\xbfa b\xff a"), "2 a\n1 b\u{fffd}\n");
    assert_eq!(word_count(b"\xff\xfea\0 \0a\0"), "2 a\n");
}

#[test]
fn word_count_says_what_is_wrong_with_its_input() {
    let folder = TempDir::new().unwrap();
    fs::write(folder.path().join("long"), "a".repeat(2 << 20)).unwrap();
    for (args, expected) in [
        (&[][..], "usage: word_count FILE"),
        (&["missing"], "cannot open \"missing\""),
        (&["."], "Is a directory"),
        (&["long"], "a word of about 1 MiB or more"),
    ] {
        let output = example("word_count").current_dir(&folder).args(args).output().unwrap();
        assert!(!output.status.success() && output.stdout.is_empty(), "{output:?}");
        assert!(String::from_utf8_lossy(&output.stderr).contains(expected), "{output:?}");
    }
}

#[test]
fn add4_traces_its_circuit_in_four_lines() {
    let output = example("add4").arg("--debug").output().unwrap();
    let stderr = String::from_utf8(output.stderr).unwrap();
    let mut lines: Vec<_> = stderr.lines().collect();
    // The first two sums run at once, in isolates.
    lines[..2].sort();
    let expected = [
        "add4> LatchCompleted sum1 = 3",
        "add4> LatchCompleted sum2 = 7",
        "add4> LatchCompleted result = 10",
        "add4> CircuitCompleted result=10",
    ];
    assert_eq!((lines, &output.stdout[..]), (expected.to_vec(), &b"10\n10\n"[..]));
}

#[test]
fn thumbnails_writes_a_profile() {
    let folder = TempDir::new().unwrap();
    stdout(example("thumbnails").args(["--profile", "run.html"]).current_dir(&folder));
    let page = fs::read_to_string(folder.path().join("run.html")).unwrap();
    assert!(page.contains("shrunk[]") && page.contains("out-of-memory"));

    let refused =
        example("thumbnails").args(["--profile", "run.txt"]).current_dir(&folder).output();
    assert!(String::from_utf8_lossy(&refused.unwrap().stderr).contains(".html or .json"));
}
