//! The contact sheet.

use std::ffi::{OsStr, OsString};
use std::io::{self, BufWriter, Write};

use cap_std::fs::Dir;
use html_escape::encode_safe;
use percent_encoding::{NON_ALPHANUMERIC, percent_encode};

const HEAD: &str = r#"<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width">
<meta name="color-scheme" content="light dark">
<title>Contact sheet</title>
<style>
  body { font: 14px/1.4 system-ui, sans-serif; margin: 2rem }
  main { display: grid; grid-template-columns: repeat(auto-fill, minmax(11rem, 1fr)); gap: 1rem }
  figure { margin: 0; overflow-wrap: anywhere }
  img, p { box-sizing: border-box; width: 100%; height: 11rem; margin: 0; border-radius: 6px }
  img { display: block; object-fit: scale-down; background: #8882 }
  p { padding: .75rem; overflow: auto; background: #e333 }
  figcaption { padding-top: .3rem }
</style>"#;

pub fn thumbnail_name(picture: &OsStr) -> OsString {
    [picture, ".png".as_ref()].into_iter().collect()
}

pub fn write(folder: &Dir, names: &[OsString], failures: &[Option<String>]) -> io::Result<()> {
    let mut page = BufWriter::new(folder.create("index.html")?);
    let failed = failures.iter().flatten().count();
    writeln!(page, "{HEAD}\n<h1>{} ok, {failed} failed</h1>\n<main>", names.len() - failed)?;
    for (name, failure) in names.iter().zip(failures) {
        let thumbnail = thumbnail_name(name);
        let link = percent_encode(thumbnail.as_encoded_bytes(), NON_ALPHANUMERIC);
        match failure {
            None => write!(page, r#"<figure><img src="{link}" alt="" loading="lazy">"#)?,
            Some(cause) => write!(page, "<figure><p>{}</p>", encode_safe(cause))?,
        }
        writeln!(
            page,
            "<figcaption>{}</figcaption></figure>",
            encode_safe(&name.to_string_lossy())
        )?;
    }
    writeln!(page, "</main>")?;
    page.flush()
}
