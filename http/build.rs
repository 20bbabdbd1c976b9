//! Lists the console's files for `src/console.rs` to embed.
//!
//! plotly.js comes out of its makers' crate. So no copy is kept here, the build needs neither Node.js
//! nor the network, and none of that crate's own code is linked.

use std::hash::{DefaultHasher, Hasher};
use std::path::{Path, PathBuf};
use std::{env, fs, io};

fn main() -> io::Result<()> {
    println!("cargo::rerun-if-changed=console");
    let out = PathBuf::from(env::var_os("OUT_DIR").expect("cargo sets it"));

    let mut entries = Vec::new();
    list("", &mut entries)?;
    fs::write(out.join("plotly.js"), plotly_js())?;
    entries.extend(entry("plotly.js", "OUT_DIR", "plotly.js")?);
    entries.sort();
    let (count, entries) = (entries.len(), entries.concat());
    fs::write(out.join("files.rs"), format!("static FILES: [File; {count}] = [\n{entries}];\n"))
}

/// It keeps the notices of its licence, and of those of the code that it bundles.
fn plotly_js() -> String {
    let scripts = plotly::Plot::offline_js_sources();
    let start = scripts.find("/**\n* plotly.js v").expect("the plotly crate embeds plotly.js");
    let length = scripts[start..].find("</script>").expect("a script element ends");
    scripts[start..start + length].into()
}

fn list(prefix: &str, entries: &mut Vec<String>) -> io::Result<()> {
    for found in fs::read_dir(format!("console/{prefix}"))? {
        let found = found?;
        let path = format!("{prefix}{}", found.file_name().display());
        match found.file_type()?.is_dir() {
            true => list(&format!("{path}/"), entries)?,
            false => entries.extend(entry(&path, "CARGO_MANIFEST_DIR", &format!("console/{path}"))?),
        }
    }
    Ok(())
}

/// Nothing for a file that is not for browsers, such as an editor's. `source` is below the directory
/// that the variable `root` names, so the list stays true if the checkout is moved.
fn entry(path: &str, root: &str, source: &str) -> io::Result<Option<String>> {
    let content_type = match path.rsplit('.').next() {
        Some("html") => "text/html; charset=utf-8",
        Some("css") => "text/css; charset=utf-8",
        Some("js") => "text/javascript; charset=utf-8",
        Some("svg") => "image/svg+xml",
        _ => return Ok(None),
    };
    let mut hasher = DefaultHasher::new();
    hasher.write(&fs::read(Path::new(&env::var_os(root).expect("cargo sets it")).join(source))?);
    // It is weak, as it stands for the compressed bytes too.
    let etag = format!("W/\"{:016x}\"", hasher.finish());
    Ok(Some(format!(
        "File {{ path: {path:?}, content_type: {content_type:?}, etag: {etag:?}, \
         bytes: include_bytes!(concat!(env!({root:?}), \"/\", {source:?})), gzipped: OnceLock::new() }},\n"
    )))
}
