//! The configuration file. Every error names the file, the line and the way out.

mod source;
pub(crate) mod text;

pub(crate) use source::{Source, printable};

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow};
use gsehub_engine::classify::Class;
use gsehub_runtime::spec::{
    CarrierSpec, ClassSpec, DpdkSpec, GroupSpec, PlanSpec, PortSpec, ReceiverSpec, ReportsSpec, RuleSpec,
    Spec, TerminalSpec, WorkersSpec,
};
use gsehub_runtime::{Finding, Survey};
use serde::Deserialize;

/// The sections of a [`Spec`] are listed again, as flattening it would lose the lines of errors.
#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct File {
    #[serde(rename = "version")]
    _version: i64,
    management: Option<Management>,
    cluster: Option<Cluster>,
    workers: WorkersSpec,
    dpdk: DpdkSpec,
    ports: BTreeMap<String, PortSpec>,
    carriers: BTreeMap<String, CarrierSpec>,
    receivers: BTreeMap<String, ReceiverSpec>,
    reports: Option<ReportsSpec>,
    classes: BTreeMap<Class, ClassSpec>,
    rules: Vec<RuleSpec>,
    groups: BTreeMap<String, GroupSpec>,
    plans: BTreeMap<String, PlanSpec>,
    terminals: BTreeMap<String, TerminalSpec>,
}

/// Checked, and otherwise unused by this version.
#[derive(Debug, Clone, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Management {
    pub listen: Option<SocketAddr>,
    pub state_dir: Option<PathBuf>,
}

/// Checked, and otherwise unused by this version.
#[derive(Debug, Clone, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Cluster {
    pub node: String,
    pub etcd: Vec<String>,
}

/// A file that has been read and found valid.
#[derive(Debug)]
pub struct Config {
    pub spec: Spec,
    pub survey: Survey,
    pub management: Option<Management>,
    pub cluster: Option<Cluster>,
    source: Source,
}

impl Config {
    /// `-` is standard input.
    pub fn load(path: &Path) -> anyhow::Result<Self> {
        let bytes =
            text::read(path).with_context(|| format!("cannot read the configuration {}", path.display()))?;
        Self::parse(&path.display().to_string(), &bytes)
    }

    pub fn parse(name: &str, bytes: &[u8]) -> anyhow::Result<Self> {
        let (source, file) = Source::parse(name, bytes)?;
        let File {
            _version,
            management,
            cluster,
            workers,
            dpdk,
            ports,
            carriers,
            receivers,
            reports,
            classes,
            rules,
            groups,
            plans,
            terminals,
        } = file;
        let mut spec = Spec {
            workers,
            dpdk,
            ports,
            carriers,
            receivers,
            reports,
            classes,
            rules,
            groups,
            plans,
            terminals,
        };
        spec.key_files().for_each(|path| *path = source.resolve(path));
        let survey = gsehub_runtime::survey(&spec).map_err(|finding| anyhow!(source.locate(&finding)))?;
        Ok(Self { spec, survey, management, cluster, source })
    }

    pub fn warnings(&self) -> Vec<String> {
        let unused = [
            (
                "management",
                self.management.is_some(),
                "this version has no management plane, so nothing listens and no state is stored",
            ),
            (
                "cluster",
                self.cluster.is_some(),
                "this version runs on one machine, and does not contact etcd",
            ),
        ];
        let unused = unused
            .into_iter()
            .filter(|section| section.1)
            .map(|(key, _, message)| Finding { path: vec![key.into()], message: message.into() });
        unused.chain(self.survey.warnings.clone()).map(|finding| self.source.locate(&finding)).collect()
    }

    /// Gives an error of the runtime its line, if it is about a part of this file.
    pub fn explain(&self, error: impl Into<gsehub_runtime::Error>) -> anyhow::Error {
        match error.into() {
            gsehub_runtime::Error::Refused(finding) => anyhow!(self.source.locate(&finding)),
            other => other.into(),
        }
    }
}
