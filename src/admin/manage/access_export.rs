//! The record of an export of all access by the command. The console records its downloads itself.

use serde_json::json;

use super::{Author, Error};
use crate::admin::review::{AccessTable, TableFormat};

/// Call it before the first row is written: without a record there is no export.
pub(crate) fn record_access_export(table: &AccessTable, format: TableFormat) -> Result<(), Error> {
    let api = table.api.map_or("*", |api| &api.gate.name);
    Ok(Author::Operator.record(table.config, [(AccessTable::EVENT, "api", api, json!({ "format": format }))])?)
}
