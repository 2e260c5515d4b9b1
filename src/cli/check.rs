//! `check`: validates a config with every file that it names.

mod connect;
mod upstream;

use std::io::{self, Write};
use std::path::Path;

use rustix::fs::{Access, access};
use serde_json::json;

use super::output::{self, count};
use super::{Global, Outcome};
use crate::config::{Api, Config, Purpose};
use crate::source::{Files, Place, folder_of};

#[derive(Debug, clap::Args)]
pub(super) struct Check {
    /// Fail on warnings too
    #[arg(long)]
    strict: bool,
    /// Fail on what only `serve` needs too, such as a secret that cannot be read here, or an audit file that cannot be written
    #[arg(long)]
    serve: bool,
    /// Also try each server that the config names, and say what is wrong with it
    ///
    /// It tries the upstreams, issuers, shared store, audit collector and trace endpoint at once, for 20 seconds at
    /// most, with the gateway's TLS settings and secrets. So run it where the gateway runs. It changes nothing: an
    /// upstream gets a few reads, an issuer a made-up token or code, the trace endpoint an export with no spans, and
    /// the audit collector only a connection. Without this flag, `check` opens no connection.
    #[arg(long)]
    connect: bool,
}

impl Check {
    pub(super) fn run(self, global: &Global) -> Outcome {
        let purpose = if self.serve { Purpose::Serve } else { Purpose::Check };
        let mut loaded = Config::check_for(purpose, &global.config, Files::default());
        loaded.draft.iter().for_each(|config| config.check_candidates(&mut loaded.report));
        let audit_file = loaded.draft.iter().filter(|_| self.serve).find_map(|config| config.audit.file.as_deref());
        if let Some((file, cause)) = audit_file.and_then(|file| Some((file, check_writable(file).err()?))) {
            let place = Place::built_in(&global.config.display().to_string());
            loaded.report.error(&place, format!("cannot write the audit file `{}`: {cause}", file.display()));
        }
        let (config, report) = (loaded.valid(), &loaded.report);
        let (errors, warnings) = (report.errors().count(), report.warnings().count());
        let findings =
            config.as_ref().filter(|_| self.connect).map(|_| connect::try_all(&global.config)).transpose()?;
        let connects = findings.iter().flatten().all(|finding| finding.passes(self.strict));
        let passed = config.is_some() && connects && !(self.strict && warnings > 0);
        if global.json {
            let note = |api: &Api| Some(json!({ "api": api.gate.name, "message": api.note? }));
            let mut result = json!({
                "valid": config.is_some(),
                "version": config.as_ref().map(|config| &config.version),
                "errors": report.errors().map(|error| error.to_json()).collect::<Vec<_>>(),
                "warnings": report.warnings().map(|warning| warning.to_json()).collect::<Vec<_>>(),
                "notes": config.iter().flat_map(|config| &config.apis).filter_map(note).collect::<Vec<_>>(),
            });
            if let Some(result) = result.as_object_mut().filter(|_| self.connect) {
                result.insert("connections".into(), json!(findings.unwrap_or_default()));
            }
            output::json(&result)?;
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
        findings.iter().try_for_each(|findings| connect::print(findings, &mut out))?;
        Ok(passed)
    }
}

/// Without making the file.
fn check_writable(file: &Path) -> io::Result<()> {
    if file.is_dir() {
        return Err(io::ErrorKind::IsADirectory.into());
    }
    let path = if file.try_exists()? { file } else { folder_of(file) };
    Ok(access(path, Access::WRITE_OK)?)
}
