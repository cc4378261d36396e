//! What `bench` prints and writes.

use std::fs;

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};

use super::{
    args::{Args, WorkloadName, name},
    machine,
    plot::Plot,
    target::Target,
};
use crate::{
    files::Draft,
    output::{self, Format},
};

/// The results of one workload.
#[derive(Default)]
pub struct Section {
    /// An object.
    pub json: Value,
    pub text: String,
    /// Each with what its file's name has after the workload's.
    pub plots: Vec<(&'static str, Plot)>,
    pub targets: Vec<Target>,
    pub failure: Option<String>,
}

pub struct Report<'a> {
    args: &'a Args,
    sections: Vec<(String, Value)>,
    targets: Vec<Target>,
    failures: Vec<String>,
}

impl<'a> Report<'a> {
    pub fn new(args: &'a Args) -> Result<Self> {
        if let Some(folder) = &args.plots {
            fs::create_dir_all(folder)
                .with_context(|| format!("cannot make the folder {}", folder.display()))?;
            Draft::new(&folder.join("results.json"))?;
        }
        Ok(Self { args, sections: Vec::new(), targets: Vec::new(), failures: Vec::new() })
    }

    /// Prints and saves at once, so that an interruption loses only the workload under way.
    pub fn add(&mut self, name: String, section: Section) -> Result<()> {
        match section.failure {
            Some(error) => {
                self.add_failure(format!("{name}: some workflows failed, the first with: {error}"))
            }
            None => self.targets.extend(section.targets),
        }
        self.targets.sort_by_key(|target| target.number);
        for (suffix, plot) in section.plots {
            self.save(&format!("{name}{suffix}.svg"), &plot.to_svg())?;
        }
        self.sections.push((name, section.json));
        self.save_json()?;
        if self.args.output == Format::Table {
            output::line(format_args!("{}\n", section.text))?;
        }
        Ok(())
    }

    pub fn add_failure(&mut self, failure: String) {
        self.failures.push(failure);
    }

    pub fn finish(&self) -> Result<()> {
        self.save_json()?;
        match self.args.output {
            Format::Json => output::json(&self.json())?,
            Format::Table => output::line(self.summary())?,
        }
        ensure!(self.failures.is_empty(), "{}", self.failures.join("\n"));
        Ok(())
    }

    fn summary(&self) -> String {
        let machine = format!(
            "CausalMesh {} on {} cores of {}",
            env!("CARGO_PKG_VERSION"),
            machine::cores(),
            machine::cpu_model().as_deref().unwrap_or("an unknown CPU")
        );
        if self.targets.is_empty() {
            return machine;
        }
        let header = ["TARGET", "WHAT", "MEASURED", "AGAINST", "RATIO", "GOAL", "MET"];
        format!("{}\n\n{machine}", output::table(header, self.targets.iter().map(Target::row)))
    }

    fn json(&self) -> Value {
        let is_suite = matches!(self.args.workload, WorkloadName::Targets | WorkloadName::All);
        let mut report = match &self.sections[..] {
            [(_, only)] if !is_suite => only.clone(),
            sections => json!({ "workloads": sections.iter().cloned().collect::<Value>() }),
        };
        report["workload"] = json!(self.args.workload);
        report["version"] = json!(env!("CARGO_PKG_VERSION"));
        report["cores"] = json!(machine::cores());
        report["cpuModel"] = json!(machine::cpu_model());
        report["threads"] = json!(self.args.threads());
        report["targets"] = json!(self.targets);
        report["failures"] = json!(self.failures);
        report
    }

    fn save_json(&self) -> Result<()> {
        self.save(&format!("{}.json", name(&self.args.workload)), &format!("{:#}\n", self.json()))
    }

    fn save(&self, file: &str, text: &str) -> Result<()> {
        let Some(path) = self.args.plots.as_ref().map(|folder| folder.join(file)) else {
            return Ok(());
        };
        fs::write(&path, text).with_context(|| format!("cannot write {}", path.display()))
    }
}

pub fn millis(micros: u64) -> String {
    format!("{:.2}", micros as f64 / 1e3)
}

/// A dash stands for what could not be measured.
pub fn decimal(value: Option<f64>, decimals: usize) -> String {
    value.map_or_else(|| "-".into(), |value| format!("{value:.decimals$}"))
}
