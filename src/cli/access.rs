//! `access`: all access as one table, for a periodic review.

use std::io::{self, BufWriter, Write};

use super::{Global, Outcome, named_api};
use crate::admin::manage;
use crate::admin::review::{AccessTable, Directory, TableFormat, Visible};

#[derive(Debug, clap::Args)]
pub(super) struct Access {
    /// Only this API [default: all, and the console]
    #[arg(long)]
    api: Option<String>,
    /// How the table is written
    #[arg(long, value_enum, default_value = "csv")]
    format: TableFormat,
}

impl Access {
    pub(super) fn run(self, global: &Global) -> Outcome {
        let config = global.review()?;
        let (api, directory) = (named_api(&config, self.api.as_deref())?, Directory::load(&config, Visible::ALL)?);
        let table = AccessTable { config: &config, api, directory: &directory };
        let format = if global.json { TableFormat::Json } else { self.format };
        manage::record_access_export(&table, format)?;
        let mut out = BufWriter::new(io::stdout().lock());
        table.write(format, &mut out)?;
        out.flush()?;
        Ok(true)
    }
}
