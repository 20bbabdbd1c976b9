//! Builds the shim as a library to preload. Cargo cannot yet make one package depend on another's.

use std::env;
use std::process::Command;

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed=../shim/src");
    let status = Command::new(env::var("RUSTC")?)
        .args(["../shim/src/lib.rs", "--edition=2024", "--crate-type=cdylib", "--crate-name=shim"])
        .args(["--cfg", r#"feature="preload""#, "-Copt-level=1", "-Cpanic=abort", "-Cstrip=symbols"])
        .args(["--out-dir", &env::var("OUT_DIR")?])
        .status()?;
    status.success().then_some(()).ok_or_else(|| "cannot build the shim".into())
}
