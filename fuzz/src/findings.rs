//! Keeps an input for each place that panics, and goes on, so that one run finds them all.
//!
//! A hook sees every panic, on any thread, even one that the product catches.

use std::backtrace::Backtrace;
use std::path::PathBuf;
use std::sync::Mutex;
use std::{fs, panic};

use crate::{Refusal, Run};

static RUNNING: Mutex<Vec<u8>> = Mutex::new(Vec::new());

pub fn keep_in(directory: PathBuf) {
    panic::set_hook(Box::new(move |panic| {
        let place = panic.location().map_or(String::new(), |at| format!("{}-{}", at.file(), at.line()));
        let parts: Vec<_> = place.split('/').collect();
        let name = format!("panic-{}", parts[parts.len().saturating_sub(4)..].join("-"));
        if !directory.join(&name).exists() {
            fs::write(directory.join(&name), &*RUNNING.lock().unwrap()).unwrap();
            fs::write(directory.join(name + ".txt"), format!("{panic}\n{}", Backtrace::force_capture()))
                .unwrap();
            eprintln!("{panic}");
        }
    }));
}

pub fn watch(input: &[u8], run: Run) -> Option<Refusal> {
    input.clone_into(&mut RUNNING.lock().unwrap());
    panic::catch_unwind(|| run(input)).ok()?.err()
}
