//! `check`: validates a config with every file that it names.

use std::io::{self, Write};

use serde_json::json;

use super::output::{self, count};
use super::{Global, Outcome};
use crate::config::{Api, Config};
use crate::source::Files;

#[derive(Debug, clap::Args)]
pub(super) struct Check {
    /// Fail on warnings too
    #[arg(long)]
    strict: bool,
}

impl Check {
    pub(super) fn run(self, global: &Global) -> Outcome {
        let mut loaded = Config::check(&global.config, Files::default());
        loaded.draft.iter().for_each(|config| config.check_candidates(&mut loaded.report));
        let (config, report) = (loaded.valid(), &loaded.report);
        let (errors, warnings) = (report.errors().count(), report.warnings().count());
        let passed = config.is_some() && !(self.strict && warnings > 0);
        if global.json {
            let note = |api: &Api| Some(json!({ "api": api.gate.name, "message": api.note? }));
            output::json(&json!({
                "valid": config.is_some(),
                "version": config.as_ref().map(|config| &config.version),
                "errors": report.errors().map(|error| error.to_json()).collect::<Vec<_>>(),
                "warnings": report.warnings().map(|warning| warning.to_json()).collect::<Vec<_>>(),
                "notes": config.iter().flat_map(|config| &config.apis).filter_map(note).collect::<Vec<_>>(),
            }))?;
            return Ok(passed);
        }

        output::diagnostics(report, true, io::stderr())?;
        let (mut out, file) = (io::stdout(), global.config.display());
        let Some(config) = config else {
            writeln!(out, "{file} is not valid: {}, {}", count(errors, "error"), count(warnings, "warning"))?;
            return Ok(false);
        };
        let remark = if warnings > 0 { format!(", with {}", count(warnings, "warning")) } else { String::new() };
        writeln!(out, "{file} is valid{remark} (policy {})", config.version)?;
        for Api { gate, note, .. } in &config.apis {
            let (routes, roles) = (gate.routes.iter().count(), gate.policy.definition().roles.len());
            writeln!(out, "  {}: {}, {}", output::plain(&gate.name), count(routes, "route"), count(roles, "role"))?;
            note.iter().try_for_each(|note| writeln!(out, "    note: {note}"))?;
        }
        Ok(passed)
    }
}
