//! `isolatch inspect`.

use std::panic;
use std::path::PathBuf;

use clap::{Args, ValueHint};
use isolatch::unstable::text::Escaped;
use isolatch::{Config, Function, Import, Inspection, Source};
use serde_json::{Value, json};
use wit_component::WitPrinter;

use crate::failure::Failure;
use crate::launcher::Launcher;
use crate::print;

/// List a guest's functions and imports
#[derive(Args)]
pub struct Inspect {
    /// A component, or a script's file or folder
    #[arg(value_name = "GUEST", value_hint = ValueHint::AnyPath)]
    guest: PathBuf,

    /// Print them as JSON
    #[arg(long)]
    json: bool,

    /// Print the component's world as WIT, without compiling it
    #[arg(long, conflicts_with = "json")]
    wit: bool,
}

impl Inspect {
    pub async fn run(self, config: Config, launcher: &Launcher) -> Result<(), Failure> {
        if self.wit {
            let component = Source::from(&self.guest).checked_component(&config.limits)?;
            let wit = as_wit(&component).map_err(|why| {
                Failure::Usage(format!("cannot show {} as WIT: {why}", self.guest.display()))
            })?;
            return print_lines(wit.lines());
        }
        let inspection = launcher.start(config)?.inspect(&self.guest).await?;
        if !self.json {
            return print_lines(as_text(&inspection).iter().map(String::as_str));
        }
        let mut line = Vec::new();
        crate::json::write(&mut line, &as_json(&inspection)).map_err(Failure::Stdout)?;
        line.push(b'\n');
        print(line)
    }
}

/// The guest wrote the names and the comments.
fn print_lines<'a>(lines: impl Iterator<Item = &'a str>) -> Result<(), Failure> {
    print(lines.map(|line| format!("{}\n", Escaped(line.trim_end()))).collect::<String>())
}

fn as_text(Inspection { functions, durable_methods, imports, .. }: &Inspection) -> Vec<String> {
    let describe = |function: &Function| {
        let docs = function.docs().lines().map(|line| format!("      {line}"));
        Vec::from_iter(
            [format!("  {}{}", function.name(), function.signature())].into_iter().chain(docs),
        )
    };
    let mut lines = vec!["Functions:".to_owned()];
    lines.extend(functions.iter().flat_map(describe));
    if !durable_methods.is_empty() {
        lines.extend([String::new(), "Methods of durable workers:".to_owned()]);
    }
    lines.extend(durable_methods.iter().flat_map(describe));
    if !imports.is_empty() {
        lines.extend([String::new(), "Imports:".to_owned()]);
    }
    for Import { name, is_provided, missing, .. } in imports {
        lines.push(format!("  {name} ({})", if *is_provided { "provided" } else { "missing" }));
        lines.extend(missing.iter().map(|it| format!("      {}{}", it.name(), it.signature())));
    }
    lines
}

fn as_json(Inspection { functions, durable_methods, imports, .. }: &Inspection) -> Value {
    let all = |functions: &[Function]| -> Value {
        let one = |it: &Function| json!({"name": it.name(), "signature": it.signature(), "docs": it.docs()});
        functions.iter().map(one).collect()
    };
    let imports = imports.iter().map(|Import { name, is_provided, missing, .. }| {
        json!({"name": name, "provided": is_provided, "missing": all(missing)})
    });
    json!({"functions": all(functions), "durable_methods": all(durable_methods), "imports": imports.collect::<Value>()})
}

/// The world, followed by each package that it uses.
fn as_wit(component: &[u8]) -> Result<String, String> {
    let print = || {
        let decoded = wit_component::decode(component)?;
        let (resolve, own, mut printer) =
            (decoded.resolve(), decoded.package(), WitPrinter::default());
        let others: Vec<_> =
            resolve.packages.iter().map(|(id, _)| id).filter(|&id| id != own).collect();
        printer.print(resolve, own, &others).map(|()| printer.output.to_string())
    };
    // The decoder panics on some components that are valid, but that WIT cannot describe.
    let hook = panic::take_hook();
    panic::set_hook(Box::new(|_| {}));
    let printed = panic::catch_unwind(print);
    panic::set_hook(hook);
    printed.map_err(|_| "WIT cannot describe it")?.map_err(|why| format!("{why:#}"))
}
