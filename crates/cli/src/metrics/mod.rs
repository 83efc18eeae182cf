//! `gpuprio metrics`.

mod server;
mod text;

use crate::destination::Destination;
use anyhow::Result;
use gpuprio_api::Client;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::ExitCode;

#[derive(clap::Args)]
pub struct Arguments {
    /// Replace this file in one step, as node_exporter's textfile collector needs
    #[arg(short, long, value_name = "FILE", visible_alias = "textfile")]
    output: Option<PathBuf>,
    /// Serve /metrics over HTTP, as in 127.0.0.1:9445, or :9445 for every address
    #[arg(long, value_name = "ADDRESS", conflicts_with = "output", value_parser = server::address)]
    listen: Option<SocketAddr>,
}

pub fn main(arguments: &Arguments) -> Result<ExitCode> {
    if let Some(address) = arguments.listen {
        server::run(address)?;
        return Ok(ExitCode::SUCCESS);
    }
    let status = Client::default().status();
    let text = text::of(status.as_ref().ok());
    Destination::open(arguments.output.as_deref())?.commit(&text)?;
    status?;
    Ok(ExitCode::SUCCESS)
}
