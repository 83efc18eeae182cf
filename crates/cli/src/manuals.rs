//! Manual pages and shell completions, made from the command line's own help.

use anyhow::{Context, Result};
use clap::CommandFactory;
use clap_complete::Shell;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::{fs, io};

#[derive(clap::Args)]
pub struct Arguments {
    /// Gets the folders `man` and `completions`
    folder: PathBuf,
}

fn write(folder: &Path) -> io::Result<()> {
    let man = folder.join("man");
    let completions = folder.join("completions");
    fs::create_dir_all(&man)?;
    fs::create_dir_all(&completions)?;
    for mut command in [crate::Command::command(), gpuprio_daemon::command()] {
        let name = command.get_name().to_owned();
        for shell in [Shell::Bash, Shell::Fish, Shell::Zsh] {
            clap_complete::generate_to(shell, &mut command, &name, &completions)?;
        }
    }
    clap_mangen::generate_to(crate::Command::command(), &man)?;
    clap_mangen::Man::new(gpuprio_daemon::command()).section("8").generate_to(&man)?;
    Ok(())
}

pub fn main(Arguments { folder }: &Arguments) -> Result<ExitCode> {
    write(folder).with_context(|| format!("cannot write into {folder:?}"))?;
    Ok(ExitCode::SUCCESS)
}
