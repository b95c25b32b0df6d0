//! `gsehub generate`: files for editors, shells and `man`, made from the code.

use std::io::Write;
use std::path::PathBuf;

use anyhow::Context;
use clap_complete::Shell;

#[derive(Debug, clap::Subcommand)]
pub enum What {
    /// Print the JSON Schema of the configuration file
    Schema,
    /// Print the completions for a shell
    Completions { shell: Shell },
    /// Write a manual page for each command
    Man { folder: PathBuf },
}

pub fn run(what: &What, mut program: clap::Command) -> anyhow::Result<()> {
    let mut text = Vec::new();
    match what {
        What::Schema => writeln!(text, "{:#}", crate::config::schema().as_value())?,
        What::Completions { shell } => clap_complete::generate(*shell, &mut program, "gsehub", &mut text),
        What::Man { folder } => {
            // The full version describes the machine that it runs on.
            let program = program.version(env!("CARGO_PKG_VERSION"));
            let written =
                std::fs::create_dir_all(folder).and_then(|()| clap_mangen::generate_to(program, folder));
            written.with_context(|| format!("cannot write to {}", folder.display()))?;
        }
    }
    Ok(std::io::stdout().write_all(&text)?)
}
