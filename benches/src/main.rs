//! Measures Isolatch side by side with its bases. Arguments, if any, name the rows to run.

mod bare;
mod measure;
mod process;
mod roles;
mod rows;

use measure::Comparison;
use process::Helper;

type Result<T> = std::result::Result<T, isolatch::BoxError>;

#[tokio::main]
async fn main() -> Result<()> {
    let arguments: Vec<_> = std::env::args().skip(1).collect();
    let wanted: Vec<_> = arguments.iter().map(String::as_str).collect();
    if let ["--role", role @ ..] = &wanted[..] {
        return roles::play(role).await;
    }
    if let Some(unknown) =
        wanted.iter().find(|&&name| !rows::ALL.iter().any(|row| row.name == name))
    {
        return Err(format!("there is no row {unknown:?}").into());
    }
    let mut results = serde_json::Map::new();
    println!("| Row | Ours | Base | Ratio | Target |\n| --- | --- | --- | --- | --- |");
    for row in rows::ALL.iter().filter(|row| wanted.is_empty() || wanted.contains(&row.name)) {
        // In a process of its own, so that it does not find the heap as another row has left it.
        let mut process = Helper::playing(&["row", row.name])?;
        let Comparison { ours, base } = serde_json::from_str(&process.line()?)?;
        let ratio = ours.median / base.median;
        let verdict = if ratio <= row.target { "" } else { " missed" };
        println!("| {} | {ours} | {base} | {ratio:.3} | {}{verdict} |", row.name, row.target);
        results.insert(
            row.name.into(),
            serde_json::json!({ "ours": ours.median, "base": base.median }),
        );
    }
    let folder = process::in_project("target/bench");
    std::fs::create_dir_all(&folder)?;
    std::fs::write(folder.join("results.json"), serde_json::to_string_pretty(&results)?)?;
    if wanted.is_empty() {
        rows::report_latencies().await?;
    }
    if results.contains_key("durable-million") {
        rows::durable::report_restarts().await?;
    }
    if results.contains_key("python-session-eryx") {
        rows::report_scripts().await?;
    }
    Ok(())
}
