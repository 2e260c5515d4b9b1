//! Writes routes and roles as config text. Whatever comes from the document is quoted, or kept to one line of comment.

use indexmap::IndexSet;
use toml_edit::{Array, Value};

use super::document::Document;
use super::needs::{Permissions, Rule};
use super::routes::Route;
use crate::cli::output::{count, plain};

/// Starts each comment that the operator should read.
pub(super) const MARK: &str = "REVIEW";
const MAX_PROSE_CHARS: usize = 110;

/// The text has `{api}` for the API's name, and nowhere else.
pub(super) fn config(document: &Document, routes: &[Route]) -> String {
    let title = document.title.as_deref().map_or("an OpenAPI document".into(), |title| format!("`{}`", short(title)));
    let mut lines = vec![comment(&format!("Routes written from {title}. A request that matches none is denied."))];
    if !document.base.is_empty() {
        lines.push(comment(&format!("They hold its base path, `{}`, so `upstream` does not.", document.base)));
    }
    for route in routes {
        lines.push(String::new());
        lines.extend(route.summary.map(|summary| comment(&short(summary))));
        lines.extend(route.remarks.iter().map(|remark| comment(&format!("{MARK}: {remark}"))));
        let Some(pattern) = &route.pattern else { continue };
        lines.extend(["[[apis.{api}.routes]]".into(), format!("match = {}", Value::from(pattern.as_str()))]);
        match &route.rule {
            Rule::Public => lines.push("public = true".into()),
            Rule::Closed => lines.push("closed = true".into()),
            Rule::Guarded { all, any } => {
                let keys = [("require", all), ("require_any", any)].into_iter().filter(|(_, names)| !names.is_empty());
                lines.extend(keys.map(|(key, names)| format!("{key} = {}", Array::from_iter(names))));
            }
        }
        lines.extend(route.event.as_deref().map(|event| format!("event = {}", Value::from(event))));
    }

    let (granted, out_of_reach) = viewer(routes);
    lines.extend([String::new(), comment("It reads, and can change nothing.")]);
    if out_of_reach > 0 {
        let reads = count(out_of_reach, "reading route");
        lines.push(comment(&format!("It is kept from {reads}, whose permissions would also allow a change.")));
    }
    lines.extend(["[apis.{api}.roles.viewer]", "groups = [\"viewers\"]", "grant = ["].map(String::from));
    lines.extend(granted.iter().map(|name| format!("  {},", Value::from(name))));
    lines.push("]\n\n[apis.{api}.roles.admin]\ngrant = [\"*\"]\n".into());
    lines.join("\n")
}

/// Permissions for as many reads as can be had without allowing a change, and the number of reads that are left.
fn viewer(routes: &[Route]) -> (Permissions, usize) {
    let written = |is_change: bool| {
        let of_kind = move |route: &&Route| route.pattern.is_some() && route.operation.is_change() == is_change;
        routes.iter().filter(of_kind).map(|route| &route.rule)
    };
    let changes: IndexSet<_> = written(true).collect();
    let (mut granted, mut left) = (Permissions::new(), 0);
    for rule in written(false) {
        let Rule::Guarded { all, any } = rule else { continue };
        if rule.is_met_by(&granted) {
            continue;
        }
        let choices = any.iter().map(Some).chain(any.is_empty().then_some(None));
        let mut wider = choices.map(|choice| granted.iter().chain(all).chain(choice).cloned().collect());
        match wider.find(|wider| !changes.iter().any(|change| change.is_met_by(wider))) {
            Some(wider) => granted = wider,
            None => left += 1,
        }
    }
    (granted, left)
}

fn comment(text: &str) -> String {
    format!("# {}", plain(text).replace("{api}", "{ api }"))
}

fn short(prose: &str) -> String {
    prose.split_whitespace().collect::<Vec<_>>().join(" ").chars().take(MAX_PROSE_CHARS).collect()
}
