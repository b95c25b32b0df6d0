//! `gsehub doctor`: whether this host is fit for a hub. It changes nothing.

mod checks;
mod host;

use std::fmt;
use std::path::PathBuf;

use serde::Serialize;

use crate::config::{Config, printable};
use checks::Checks;
use host::Host;

#[derive(Debug, clap::Args)]
#[command(after_help = "The status is 1 if there is a problem. Advice is about speed.")]
pub struct Args {
    /// Check what this configuration needs: its NICs, cores, memory and MTUs
    #[arg(short, long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Read /proc, /sys and /dev below this folder, such as a container's view of its host
    #[arg(long, value_name = "FOLDER", default_value = "/")]
    root: PathBuf,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
enum Level {
    Ok,
    Advice,
    Problem,
}

#[derive(Serialize)]
struct Finding {
    check: &'static str,
    level: Level,
    text: String,
    /// A command for root, or a change of the configuration.
    mend: Option<String>,
}

#[derive(Serialize)]
pub struct Report {
    findings: Vec<Finding>,
    pub problems: usize,
}

pub fn run(args: &Args) -> anyhow::Result<Report> {
    let (config, host) = (args.config.as_deref().map(Config::load).transpose()?, Host::at(&args.root));
    anyhow::ensure!(
        host.path("/proc/cpuinfo").exists(),
        "{} is missing; mount /proc and /sys",
        host.path("/proc/cpuinfo").display()
    );
    let findings =
        Checks::run(&host, config.as_ref().map(|config| (&config.spec, config.survey.dpdk_mebibytes)));
    Ok(Report {
        problems: findings.iter().filter(|finding| finding.level == Level::Problem).count(),
        findings,
    })
}

impl fmt::Display for Report {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        for Finding { check, level, text, mend } in &self.findings {
            let level = match level {
                Level::Ok => "ok",
                Level::Advice => "advice",
                Level::Problem => "PROBLEM",
            };
            writeln!(out, "{level:<9}{check:<13}{}", printable(text))?;
            mend.iter().try_for_each(|mend| writeln!(out, "{:22}{}", "", printable(mend)))?;
        }
        Ok(())
    }
}
