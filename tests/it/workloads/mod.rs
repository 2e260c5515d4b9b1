//! Service-account tokens, introspected tokens and client certificates.

mod certificates;
mod introspection;
mod service_accounts;

use crate::support::{Lab, Mock};

/// `reader` is for named callers, and `anyone` is the default role, which alone may write.
const ROLES: &str = "default_role = 'anyone'\nroles.anyone.grant = 'write'\nroles.reader.grant = 'read'\n";

/// A gateway whose API also has the keys in `api`, with further `tables`.
fn lab(api: &str, tables: &str) -> Lab {
    Lab::with(Mock::start(), &format!("{}{ROLES}{api}\n{tables}", Lab::ROUTES), |config| config)
}
