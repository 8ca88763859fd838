//! A plugin that turns headings and paragraphs into HTML. It uses plain wit-bindgen, and no SDK.

// These are for the code that wit-bindgen generates.
#![allow(missing_docs, unsafe_code, unused_qualifications, clippy::undocumented_unsafe_blocks)]

use acme::app::settings;
use exports::acme::app::documents::{self, Document, GuestDocument, Heading, Problem};

wit_bindgen::generate!({ path: "../wit" });

struct Markup;

impl Guest for Markup {
    fn render(text: String) -> String {
        let class = settings::get("class").unwrap_or_default();
        let html = text.lines().map(|line| match heading(line) {
            Some(Heading { level, text }) => format!("<h{level}>{}</h{level}>", escape(&text)),
            None => format!("<p>{}</p>", escape(line)),
        });
        format!("<div class=\"{}\">{}</div>", escape(&class), html.collect::<String>())
    }
}

impl documents::Guest for Markup {
    type Document = Outline;
}

struct Outline(Vec<Heading>);

impl GuestDocument for Outline {
    fn parse(text: String) -> Result<Document, Problem> {
        let headings: Vec<_> = text.lines().filter_map(heading).collect();
        match headings.iter().map(|heading| heading.level).max() {
            None => Err(Problem::Empty),
            Some(7..) => Err(Problem::TooDeep),
            Some(_) => Ok(Document::new(Self(headings))),
        }
    }

    fn outline(&self) -> Vec<Heading> {
        self.0.clone()
    }
}

fn heading(line: &str) -> Option<Heading> {
    let (marks, text) = line.split_once(' ')?;
    let level = u8::try_from(marks.len()).ok().filter(|&level| level > 0)?;
    marks.bytes().all(|mark| mark == b'#').then(|| Heading { level, text: text.to_owned() })
}

fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('"', "&quot;")
}

export!(Markup);
