//! What a run has found. It is printed as it comes, and can be kept as JSON.

mod chart;
mod comparison;
mod growth;
mod section;

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};

pub use comparison::{Comparison, Peaks};
pub use section::{Section, rounded};

#[derive(Default, Serialize, Deserialize)]
pub struct Report {
    comparisons: Vec<Comparison>,
    sections: Vec<Section>,
    /// Wrong answers, and work that did not finish.
    faults: Vec<String>,
    /// Where it is written after each addition, so that a run that is cut short loses little.
    #[serde(skip)]
    path: Option<PathBuf>,
}

impl Report {
    /// A path that cannot be written is found now, and not after the work.
    pub fn new(path: Option<&Path>) -> Result<Self> {
        let report = Self { path: path.map(Path::to_owned), ..Self::default() };
        report.write().map(|()| report)
    }

    /// What earlier runs wrote to `files`, together.
    pub fn join(files: &[PathBuf], path: Option<&Path>) -> Result<Self> {
        let read = |file: &PathBuf| -> Result<Self> { Ok(serde_json::from_slice(&fs::read(file)?)?) };
        let all =
            files.iter().map(|file| read(file).with_context(|| format!("cannot read {}", file.display())));
        let (all, mut joined) = (all.collect::<Result<Vec<_>>>()?, Self::default());
        joined.path = path.map(Path::to_owned);
        for earlier in all {
            earlier.comparisons.into_iter().try_for_each(|comparison| joined.compare(comparison))?;
            earlier.sections.into_iter().try_for_each(|section| joined.add(Ok(section)))?;
            earlier.faults.into_iter().try_for_each(|fault| joined.fault(fault))?;
        }
        Ok(joined)
    }

    pub fn compare(&mut self, comparison: Comparison) -> Result<()> {
        println!("{}\n{}", comparison.times(), comparison.loads());
        self.comparisons.push(comparison);
        self.write()
    }

    /// Work that failed does not stop the rest.
    pub fn add(&mut self, section: Result<Section>) -> Result<()> {
        match section {
            Ok(section) => {
                println!("{section}");
                self.sections.push(section);
                self.write()
            }
            Err(error) => self.fault(format!("{error:#}")),
        }
    }

    pub fn fault(&mut self, fault: String) -> Result<()> {
        progress!("Failed: {fault}");
        self.faults.push(fault);
        self.write()
    }

    fn write(&self) -> Result<()> {
        let Some(path) = &self.path else { return Ok(()) };
        fs::write(path, serde_json::to_vec(self)?).with_context(|| format!("cannot write {}", path.display()))
    }

    /// A missed target is a figure to report. Only a fault is an error.
    pub fn finish(self, chart: Option<&Path>) -> Result<()> {
        growth::sections(&self.comparisons).for_each(|section| println!("{section}"));
        if let Some(path) = chart {
            ensure!(!self.comparisons.is_empty(), "--chart needs the suite tpch or dashboard");
            fs::write(path, chart::draw(&self.comparisons))
                .with_context(|| format!("cannot write {}", path.display()))?;
        }
        ensure!(self.faults.is_empty(), "some answers are wrong or missing:\n{}", self.faults.join("\n"));
        println!("All answers are equal, but for the peers' approximations that are marked.");
        Ok(())
    }
}
