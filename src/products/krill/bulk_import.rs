//! `POST /api/v1/bulk/cas/import`, which names in its body everything that it creates or changes.

use indexmap::IndexSet;
use serde_json::{Map, Value};

use crate::gate::Findings;
use crate::inspect::{Handler, Stop};
use crate::route::Finds;

pub(super) const HANDLER: Handler = Handler {
    find: |_, _, draft, _| Box::pin(async { checks(&draft.json().await?) }),
    ignores_rights: true,
    ..Handler::finding("krill-import", Finds::Checks)
};

/// A parent gains a child and hands it resources, so it is asked for like the new CA itself.
fn checks(body: &Value) -> Result<Findings, Stop> {
    let body = object(body, "the body")?;
    let has = |key: &str| body.get(key).is_some_and(|value| !value.is_null());
    let cas = match body.get("cas") {
        None => &[][..],
        Some(cas) => cas.as_array().ok_or_else(|| malformed("`cas` must be a list"))?,
    };
    let mut touched: IndexSet<&str> = has("ta").then_some("ta").into_iter().collect();
    for ca in cas {
        touched.insert(handle(ca, "a CA")?);
        let parents = match ca.get("parent").ok_or_else(|| malformed("a CA has no `parent`"))? {
            Value::Array(several) => several.as_slice(),
            one => std::slice::from_ref(one),
        };
        for parent in parents {
            touched.insert(handle(parent, "a parent")?);
        }
    }

    let mut findings = Findings::default();
    touched.into_iter().for_each(|name| findings.require("ca-admin", Some(name.into())));
    if has("publication_server") {
        findings.require("pub-admin", None);
    }
    Ok(findings)
}

fn handle<'a>(ca: &'a Value, what: &str) -> Result<&'a str, Stop> {
    let name = object(ca, what)?.get("handle").and_then(Value::as_str).filter(|name| !name.is_empty());
    name.ok_or_else(|| malformed(&format!("{what} has no `handle`")))
}

/// A parser may also fill a record from a list, by position, where no field could be found by its name.
fn object<'a>(value: &'a Value, what: &str) -> Result<&'a Map<String, Value>, Stop> {
    value.as_object().ok_or_else(|| malformed(&format!("{what} must be a JSON object")))
}

fn malformed(fault: &str) -> Stop {
    Stop::BadRequest(format!("the import cannot be checked: {fault}"))
}
