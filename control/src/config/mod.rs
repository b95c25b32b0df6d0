//! The configuration file. Every error names the file, the line and the way out.

mod text;

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow};
use gsehub_runtime::spec::{
    CarrierSpec, DpdkSpec, PlanSpec, PortSpec, ReceiverSpec, Spec, TerminalSpec, WorkersSpec,
};
use gsehub_runtime::{Finding, Survey};
use serde::Deserialize;
use toml::de::{DeTable, DeValue};

const VERSION: i64 = 1;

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

#[derive(Debug)]
struct Source {
    name: String,
    text: String,
}

impl Config {
    /// `-` is standard input.
    pub fn load(path: &Path) -> anyhow::Result<Self> {
        let bytes =
            text::read(path).with_context(|| format!("cannot read the configuration {}", path.display()))?;
        Self::parse(&path.display().to_string(), &bytes)
    }

    pub fn parse(name: &str, bytes: &[u8]) -> anyhow::Result<Self> {
        let source = Source {
            name: name.into(),
            text: text::decode(bytes).map_err(|problem| anyhow!("{name}: {problem}"))?,
        };
        let root = DeTable::parse(&source.text).map_err(|error| source.toml_error(&error))?;
        // First, as a later version's keys would otherwise be called unknown.
        if let Some(version) = root.get_ref().get("version")
            && version.get_ref().as_integer().is_none_or(|number| number.as_str() != VERSION.to_string())
        {
            return Err(anyhow!(source.at(
                version.span().start,
                &format!("this gsehub reads `version = {VERSION}`; for a later version, upgrade gsehub")
            )));
        }
        let File { management, cluster, workers, dpdk, ports, carriers, receivers, plans, terminals, .. } =
            File::deserialize(toml::de::Deserializer::from(root))
                .map_err(|error| source.toml_error(&error))?;
        let spec = Spec { workers, dpdk, ports, carriers, receivers, plans, terminals };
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

impl Source {
    fn at(&self, offset: usize, message: &str) -> String {
        let line = 1 + self.text.bytes().take(offset).filter(|&byte| byte == b'\n').count();
        format!("{}, line {line}: {message}", self.name)
    }

    /// Follows the finding's path as far as the file has it.
    fn locate(&self, finding: &Finding) -> String {
        let root = DeTable::parse(&self.text).map(|root| DeValue::Table(root.into_inner()));
        let (mut value, mut offset) = (root.as_ref().ok(), None);
        for key in &finding.path {
            let inner = value
                .and_then(|value| value.get(key.as_str()).or_else(|| value.get(key.parse::<usize>().ok()?)));
            offset = inner.map(|inner| inner.span().start).or(offset);
            value = inner.map(toml::Spanned::get_ref);
        }
        offset.map_or_else(
            || format!("{}: {finding}", self.name),
            |offset| self.at(offset, &finding.to_string()),
        )
    }

    fn toml_error(&self, error: &toml::de::Error) -> anyhow::Error {
        let offset = error.span().map_or(0, |span| span.start);
        let line_start =
            self.text.get(..offset).and_then(|before| before.rfind('\n')).map_or(0, |newline| newline + 1);
        let line = self.text[line_start..].lines().next().unwrap_or_default().trim();
        let hint = if line.contains(['“', '”', '‘', '’']) { "; use straight quotes" } else { "" };
        let shown: String = line.chars().take(160).collect();
        anyhow!(
            self.at(
                offset,
                &format!("{}{hint}\n    {}", printable(&reword(error.message())), printable(&shown))
            )
        )
    }
}

/// Turns serde's "unknown field `a`, expected one of `b`, `c`" into advice.
fn reword(message: &str) -> String {
    let mut quoted = message.split('`').skip(1).step_by(2);
    let kind = [("unknown field", "key"), ("unknown variant", "value")]
        .into_iter()
        .find(|(start, _)| message.starts_with(start));
    match (kind, quoted.next()) {
        (Some((_, kind)), Some(word)) => match gsehub_runtime::nearest(word, quoted.clone()) {
            Some(near) => format!("unknown {kind} `{word}`; did you mean `{near}`?"),
            None => format!(
                "unknown {kind} `{word}`; the {kind}s here are {}",
                quoted.collect::<Vec<_>>().join(", ")
            ),
        },
        _ => message.replacen("missing field", "missing key", 1),
    }
}

/// Keeps a file's control characters out of the terminal.
fn printable(text: &str) -> String {
    text.replace(char::is_control, " ")
}
