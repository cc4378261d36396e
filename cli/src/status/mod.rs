//! `causalmesh status`, and `kubectl causalmesh status`.

mod kubectl;
mod report;

use anyhow::Result;

use self::{kubectl::Kubectl, report::Report};
use crate::{
    connection::{Connection, with_advice},
    output::{self, Format},
};

#[derive(clap::Args)]
pub struct Args {
    #[arg(short, long, value_name = "FORMAT", default_value = "table")]
    output: Format,
    /// Ask only the node at the address
    #[arg(long, conflicts_with = "kubernetes")]
    single: bool,
    #[command(flatten)]
    kubectl: Kubectl,
    #[command(flatten)]
    connection: Connection,
}

pub async fn run(args: Args) -> Result<bool> {
    let connection = &args.connection;
    let report = if args.kubectl.is_meant() && connection.address.is_none() && !args.single {
        args.kubectl.report(connection.timeout).await?
    } else {
        let client = connection.builder().discovery(!args.single).connect_lazy()?;
        Report::from(client.status().await.map_err(with_advice)?)
    };
    match args.output {
        Format::Table => output::line(&report)?,
        Format::Json => output::json(&report)?,
    }
    Ok(report.is_well())
}
