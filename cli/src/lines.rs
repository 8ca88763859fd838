//! The text of `map`'s input, with as much look-ahead as its reader asks for.
//!
//! Nothing is read before it is needed, since whoever writes to a pipe may be waiting for an answer.

use std::fs::File;
use std::io::{self, Read};
use std::ops::Range;

use encoding_rs::{Decoder, Encoding, UTF_8, UTF_16BE, UTF_16LE};
use indicatif::ProgressBar;
use rustix::event::{PollFd, PollFlags, Timespec, poll};

const CHUNK: usize = 64 << 10;
const BYTE_ORDER_MARKS: [&[u8]; 3] = [b"\xef\xbb\xbf", b"\xff\xfe", b"\xfe\xff"];

pub struct Lines {
    input: File,
    progress: ProgressBar,
    chunk: Vec<u8>,
    options: Options,
    /// For UTF-16. Any other input is left as it is, to be checked a line or a cell at a time.
    decoder: Option<Decoder>,
    is_unicode: bool,
    /// What has been read, from the offset `dropped` on.
    text: Vec<u8>,
    dropped: usize,
    position: Position,
    has_ended: bool,
    failure: Option<io::Error>,
}

#[derive(Clone, Copy)]
pub struct Options {
    /// The most bytes in a line.
    pub limit: usize,
    /// Whether the text is data: then a CR alone ends no line, and a NUL is no sign of UTF-16.
    pub is_raw: bool,
}

#[derive(Clone, Copy)]
pub struct Position {
    pub offset: usize,
    /// Counted from 1, blank lines too.
    pub line: u64,
    /// Whether an LF here would be the rest of a CRLF.
    is_after_cr: bool,
}

pub struct Line {
    /// Without its end.
    pub range: Range<usize>,
    pub number: u64,
    pub next: Position,
}

pub enum Peeked {
    Line(Line),
    TooLong,
    /// It has not arrived.
    Pending,
    End,
}

/// What to do about a line that has not come through a pipe yet.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Patience {
    Wait,
    OnlyArrived,
}

impl Lines {
    /// Waits for the first byte.
    pub fn new(input: File, progress: ProgressBar, options: Options) -> Self {
        let mut lines = Self {
            input,
            progress,
            chunk: vec![0; CHUNK],
            options,
            decoder: None,
            is_unicode: false,
            text: Vec::new(),
            dropped: 0,
            position: Position { offset: 0, line: 1, is_after_cr: false },
            has_ended: false,
            failure: None,
        };
        let is_part_of_mark = |text: &[u8]| {
            BYTE_ORDER_MARKS.iter().any(|mark| mark.len() > text.len() && mark.starts_with(text))
        };
        while is_part_of_mark(&lines.text) && lines.fill() {}
        let unmarked = match lines.text[..] {
            [1..=127, 0, 1..=127, 0, ..] if !options.is_raw => Some((UTF_16LE, 0)),
            [0, 1..=127, 0, 1..=127, ..] if !options.is_raw => Some((UTF_16BE, 0)),
            _ => None,
        };
        if let Some((encoding, mark)) = Encoding::for_bom(&lines.text).or(unmarked) {
            let start = std::mem::take(&mut lines.text);
            lines.is_unicode = true;
            lines.decoder =
                (encoding != UTF_8).then(|| encoding.new_decoder_without_bom_handling());
            decode(&mut lines.decoder, &start[mark..], lines.has_ended, &mut lines.text);
        }
        lines
    }

    /// Whether the input said which encoding it has.
    pub fn is_unicode(&self) -> bool {
        self.is_unicode
    }

    /// The error that ended the input early.
    pub fn into_failure(self) -> Option<io::Error> {
        self.failure
    }

    /// Where the text begins that has not been passed.
    pub fn position(&self) -> Position {
        self.position
    }

    /// Lets go of all that is before a position.
    pub fn pass(&mut self, position: Position) {
        self.position = position;
    }

    /// Text that has been peeked at, and not passed.
    pub fn text(&self, range: Range<usize>) -> &[u8] {
        &self.text[range.start - self.dropped..range.end - self.dropped]
    }

    /// What has arrived from a position on.
    pub fn arrived(&self, from: Position) -> &[u8] {
        &self.text[from.offset - self.dropped..]
    }

    /// The line that begins at a position.
    pub fn peek(&mut self, at: Position, patience: Patience) -> Peeked {
        let (mut searched, is_raw) = (0, self.options.is_raw);
        loop {
            let text = self.arrived(at);
            let skipped = usize::from(at.is_after_cr && text.starts_with(b"\n"));
            let (text, start) = (&text[skipped..], at.offset + skipped);
            let end = text[searched..].iter().position(|&it| it == b'\n' || it == b'\r' && !is_raw);
            let length = end.map_or(text.len(), |end| searched + end);
            if length > self.options.limit {
                return Peeked::TooLong;
            }
            // What a failed read has cut short is no line.
            if end.is_some() || self.has_ended && self.failure.is_none() && length > 0 {
                let next = Position {
                    offset: start + length + usize::from(end.is_some()),
                    line: at.line + 1,
                    is_after_cr: text.get(length) == Some(&b'\r'),
                };
                let length = length - usize::from(text[..length].ends_with(b"\r"));
                return Peeked::Line(Line { range: start..start + length, number: at.line, next });
            }
            if self.has_ended {
                return Peeked::End;
            }
            if patience == Patience::OnlyArrived && !self.has_more_arrived() {
                return Peeked::Pending;
            }
            searched = length;
            self.fill();
        }
    }

    /// The first line from a position on that is not blank, unless that is far off.
    pub fn peek_filled(&mut self, mut at: Position, patience: Patience) -> Peeked {
        let start = at.offset;
        while at.offset - start < CHUNK {
            match self.peek(at, patience) {
                Peeked::Line(line) if is_blank(self.text(line.range.clone())) => at = line.next,
                other => return other,
            }
        }
        Peeked::TooLong
    }

    /// Passes blank lines, and gives the next without passing it. Of one that is too long, only the
    /// start has been read.
    pub fn next_filled(&mut self) -> Peeked {
        loop {
            match self.peek(self.position, Patience::Wait) {
                Peeked::Line(line) if is_blank(self.text(line.range.clone())) => {
                    self.pass(line.next)
                }
                other => return other,
            }
        }
    }

    /// Passes a line of any length.
    pub fn pass_line(&mut self) {
        let mut at = self.position;
        while self.step(&mut at).is_some_and(|byte| byte != b'\n') {
            self.position = at;
        }
        self.position = at;
    }

    /// Gives the byte at a position, and moves that on. Any end of a line is one LF.
    pub fn step(&mut self, at: &mut Position) -> Option<u8> {
        loop {
            let Some(&byte) = self.arrived(*at).first() else {
                self.fill().then_some(())?;
                continue;
            };
            let is_cr = byte == b'\r' && !self.options.is_raw;
            at.offset += 1;
            if std::mem::replace(&mut at.is_after_cr, is_cr) && byte == b'\n' {
                continue;
            }
            let byte = if is_cr { b'\n' } else { byte };
            at.line += u64::from(byte == b'\n');
            return Some(byte);
        }
    }

    /// Whether a read would not wait, as is always so of a file.
    fn has_more_arrived(&self) -> bool {
        let mut input = [PollFd::new(&self.input, PollFlags::IN)];
        poll(&mut input, Some(&Timespec::default())).is_ok_and(|ready| ready > 0)
    }

    /// Reads once, unless the input has ended.
    fn fill(&mut self) -> bool {
        if self.has_ended {
            return false;
        }
        let passed = self.position.offset - self.dropped;
        if passed >= self.text.len() / 2 {
            self.text.drain(..passed);
            self.text.shrink_to(2 * (self.text.len() + CHUNK));
            self.dropped += passed;
        }
        match self.input.read(&mut self.chunk) {
            Ok(length) => {
                self.has_ended = length == 0;
                self.progress.inc(length as u64);
                decode(&mut self.decoder, &self.chunk[..length], self.has_ended, &mut self.text);
            }
            Err(why) if why.kind() == io::ErrorKind::Interrupted => {}
            Err(why) => (self.has_ended, self.failure) = (true, Some(why)),
        }
        true
    }
}

fn decode(decoder: &mut Option<Decoder>, bytes: &[u8], is_last: bool, text: &mut Vec<u8>) {
    let Some(decoder) = decoder else { return text.extend_from_slice(bytes) };
    let (start, most) = (text.len(), decoder.max_utf8_buffer_length(bytes.len()));
    text.resize(start + most.expect("a chunk is small"), 0);
    let (_, _, written, _) = decoder.decode_to_utf8(bytes, &mut text[start..], is_last);
    text.truncate(start + written);
}

fn is_blank(line: &[u8]) -> bool {
    match line.trim_ascii_start() {
        [b'!'..=b'~', ..] => false,
        rest => str::from_utf8(rest).is_ok_and(|rest| rest.trim().is_empty()),
    }
}
