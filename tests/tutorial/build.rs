//! Puts the tutorial's host together as its reader does, once for each output that the page shows.

use std::fmt::Write;
use std::{env, fs};

const PAGE: &str = "../docs/tutorial.md";

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed={PAGE}");
    let (mut host, mut modules, mut runs) = (String::new(), String::new(), Vec::new());
    for block in fs::read_to_string(PAGE)?.split("```").skip(1).step_by(2) {
        if block.starts_with("text\n") {
            let stage = runs.len();
            writeln!(modules, "mod stage{stage} {{ pub fn run() {{ main().unwrap() }}\n{host} }}")?;
            runs.push(format!("stage{stage}::run"));
        }
        let Some((place, code)) =
            block.strip_prefix("rust\n// ").and_then(|it| it.split_once('\n'))
        else {
            continue;
        };
        host = match place {
            "plugin/src/lib.rs" => host,
            "host/src/main.rs" => code.to_owned(),
            "Below `main`" => host + code,
            "At the end of `main`, above `Ok(())`" => {
                host.replace("    Ok(())\n", &format!("{code}    Ok(())\n"))
            }
            "In place of the first line of `main`" => {
                let first = host.lines().skip_while(|line| !line.contains("fn main")).nth(1);
                host.replace(first.ok_or("there is no `main` yet")?, code)
            }
            _ => return Err(format!("{PAGE} has code for an unknown place: {place}").into()),
        };
    }
    writeln!(modules, "const STAGES: &[fn()] = &[{}];", runs.join(", "))?;
    Ok(fs::write(env::var("OUT_DIR")? + "/tutorial.rs", modules)?)
}
