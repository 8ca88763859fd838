//! Finds why a guest gave up, in what it last wrote to stderr.

use isolatch_core::Location;
use isolatch_core::unstable::new;

use crate::limits;

/// How runtimes other than Rust's begin the line that says why they abort: Go and Zig, Go again, C,
/// AssemblyScript and C++.
const ABORTS: [&str; 5] =
    ["panic: ", "fatal error: ", "Assertion failed", "abort: ", "libc++abi: "];

const TRACEBACK: &str = "Traceback (most recent call last):";

pub struct Cause {
    pub text: String,
    pub location: Option<Location>,
}

/// Whether a line begins the report of a runtime that is about to abort.
pub fn begins_report(line: &str) -> bool {
    is_abort(line) || line.starts_with(TRACEBACK)
}

fn is_abort(line: &str) -> bool {
    panicked_at(line).is_some() || ABORTS.iter().any(|start| line.starts_with(start))
}

/// What follows those words in the first line of a Rust panic.
fn panicked_at(line: &str) -> Option<&str> {
    Some(line.split_once("thread '")?.1.split_once(" panicked at ")?.1)
}

/// Where there is no report that it knows, the cause is taken to be the last line.
pub fn find(stderr: &str) -> Option<Cause> {
    let lines: Vec<_> = stderr.lines().collect();
    let plain = |line: &&str| Cause { text: line.trim().to_owned(), location: None };
    // Python's runtime prints the exception, and then panics with words that say nothing.
    let traceback = lines.iter().rposition(|line| line.starts_with(TRACEBACK));
    let exception = traceback.and_then(|start| {
        let mut rest = lines[start + 1..].iter().filter(|line| !line.trim().is_empty());
        let exception = rest.find(|line| !line.starts_with(' '))?;
        rest.next().is_none_or(|next| is_abort(next)).then_some(exception)
    });
    match (exception, lines.iter().rposition(|line| is_abort(line))) {
        (Some(exception), _) => Some(plain(exception)),
        (None, Some(start)) => rust_panic(&lines[start..]).or_else(|| Some(plain(&lines[start]))),
        (None, None) => lines.iter().rfind(|line| !line.trim().is_empty()).map(plain),
    }
}

/// The first line ends with `file:line:column:`, and the message comes next.
fn rust_panic(report: &[&str]) -> Option<Cause> {
    let mut place = panicked_at(report[0])?.strip_suffix(':')?.rsplitn(3, ':').skip(1);
    let (line, file) = (place.next()?.parse().ok()?, place.next()?);
    let is_end = |line: &str| line.starts_with("note: run with") || line == "stack backtrace:";
    let message: Vec<_> = report[1..].iter().copied().take_while(|line| !is_end(line)).collect();
    let location = Some(new::location(limits::clip(file.to_owned(), limits::MAX_NAME), line));
    Some(Cause { text: message.join("\n").trim().to_owned(), location })
        .filter(|it| !it.text.is_empty())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_cause_is_found_in_each_runtimes_report() {
        let cause = |stderr| find(stderr).map(|cause| cause.text);
        let rust = "\nthread 'main' (1) panicked at src/a.rs:3:5:\nno\nway\nnote: run with `RUST_BACKTRACE=1`\n";
        assert_eq!(cause(rust).unwrap(), "no\nway");
        let go = "busy\npanic: no way\n\ngoroutine 1 [running]:\nmain.main()\n\t/a.go:4 +0x2\n";
        assert_eq!(cause(go).unwrap(), "panic: no way");
        let python =
            format!("Traceback (most recent call last):\n  File \"a\"\nKeyError: 'x'\n{rust}");
        assert_eq!(cause(&python).unwrap(), "KeyError: 'x'");
        assert_eq!(cause("first\nout of luck\n\n").unwrap(), "out of luck");
        assert_eq!(cause(" \n"), None);
    }
}
