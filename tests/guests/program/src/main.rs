//! An ordinary program. Its first argument says what it does.

use std::hash::{BuildHasher, RandomState};
use std::hint::black_box;
use std::io::{self, BufRead, IoSlice, IsTerminal, Read, Seek, SeekFrom, Write};
use std::time::{Duration, Instant, SystemTime};
use std::{env, fs, process, thread};

fn main() -> io::Result<()> {
    let words: Vec<_> = env::args().collect();
    let words: Vec<_> = words.iter().map(String::as_str).collect();
    let (mut stdin, mut stdout) = (io::stdin().lock(), io::stdout().lock());
    match words[1..] {
        ["upper"] => print!("{}", io::read_to_string(stdin)?.to_uppercase()),
        ["cat"] => _ = io::copy(&mut stdin, &mut stdout)?,
        ["answer"] => {
            for line in stdin.lines() {
                println!("{}!", line?);
            }
        }
        ["zeros", count] => _ = io::copy(&mut io::repeat(0).take(number(count)), &mut stdout)?,
        ["yes"] => loop {
            let _ = writeln!(stdout, "y");
        },
        ["turns"] => {
            (0..200).for_each(|n| if n % 2 == 0 { println!("{n}") } else { eprintln!("{n}") })
        }
        ["say", text] => {
            println!("{text}");
            eprintln!("{text}");
        }
        ["random"] => println!("{}", RandomState::new().hash_one(0)),
        ["env"] => env::vars().for_each(|(name, value)| println!("{name}={value}")),
        ["terminals"] => eprintln!("{} {}", stdout.is_terminal(), io::stderr().is_terminal()),
        ["exit", code] => process::exit(number(code) as i32),
        ["panic"] => panic!("out of tea"),
        ["spin"] => {
            println!("spinning");
            loop {
                black_box(());
            }
        }
        ["hoard"] => loop {
            std::mem::forget(black_box(Vec::<u8>::with_capacity(1 << 20)));
        },
        ["sleep", seconds] => thread::sleep(Duration::from_secs(number(seconds))),
        ["clocks"] => {
            let start = Instant::now();
            thread::sleep(Duration::from_millis(20));
            let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
            println!("{} {}", start.elapsed().as_millis(), now.as_secs());
        }
        ["read", path] => stdout.write_all(&fs::read(path)?)?,
        ["write", path, text] => fs::write(path, text)?,
        ["rmdir", path] => fs::remove_dir(path)?,
        ["tidy", folder] => {
            fs::create_dir(format!("{folder}/kept"))?;
            fs::rename(format!("{folder}/a"), format!("{folder}/kept/a"))?;
            fs::remove_file(format!("{folder}/b"))?;
            for entry in fs::read_dir(format!("{folder}/kept"))? {
                let entry = entry?;
                println!("{} {}", entry.file_name().display(), entry.metadata()?.len());
            }
        }
        ["links"] => {
            let mut file =
                fs::File::options().create_new(true).read(true).write(true).open("file")?;
            let written = file.write_vectored(&[IoSlice::new(b""), IoSlice::new(b"teapot")])?;
            file.set_modified(SystemTime::UNIX_EPOCH + Duration::from_secs(99))?;
            fs::hard_link("file", "hard")?;
            #[expect(deprecated, reason = "WASI has no other way on stable Rust")]
            fs::soft_link("hard", "soft")?;
            fs::create_dir("folder").and_then(|()| fs::remove_dir("folder"))?;
            let at = (file.stream_position()?, file.seek(SeekFrom::Start(3))?);
            let modified = fs::metadata("soft")?.modified()?.duration_since(SystemTime::UNIX_EPOCH);
            let (rest, target) = (io::read_to_string(file)?, fs::read_link("soft")?);
            println!("{written} {at:?} {rest} {} {modified:?}", target.display());
        }
        _ => println!("{words:?}"),
    }
    stdout.flush()
}

fn number(text: &str) -> u64 {
    text.parse().expect("it is a number")
}
