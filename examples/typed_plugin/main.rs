//! A plugin system on a WIT world of its own, `wit/plugin.wit`. The plugin knows nothing of Isolatch.

use std::collections::HashMap;
use std::time::Duration;

use exports::acme::app::documents::Problem;
use isolatch::{Config, Host, Result};

isolatch::bindgen!({ path: "typed_plugin/wit", world: "plugin" });

struct Site {
    settings: HashMap<&'static str, &'static str>,
}

impl acme::app::Settings for Site {
    async fn get(&self, key: String) -> Result<Option<String>> {
        Ok(self.settings.get(&*key).map(|&value| value.to_owned()))
    }
}

#[tokio::main]
async fn main() -> Result<()> {
    let host = Host::new(Config::default())?;
    let site = Site { settings: [("class", "notes")].into() };
    let plugin = Plugin::load(&host, isolatch_guests::MARKUP, site).await?;

    // A function runs in a fresh instance, and calls back into the site.
    let text = "# Tea\nHot & strong.\n## Green";
    println!("{}", plugin.render(text).timeout(Duration::from_secs(5)).await?);

    // A resource keeps its instance alive, until it is dropped.
    let document = plugin.documents().document_parse(text).await?;
    for heading in document.outline().await? {
        println!("{}: {}", heading.level, heading.text);
    }

    // A WIT `err` is an error with a value.
    if let Err(error) = plugin.documents().document_parse("").await {
        println!("refused: {:?}", error.value::<Problem>());
    }
    Ok(())
}
