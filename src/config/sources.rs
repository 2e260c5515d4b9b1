//! An API's `accept` and `same_users`: whose credentials it takes, and whose names its roles mean.

use std::sync::Arc;

use super::Loader;
use crate::caller::{KEYS, UPSTREAM};
use crate::identity::{Accepted, Issuer, KeyUse, OwnCredentials};
use crate::source::toml::Table;
use crate::source::{Located, Report};

/// Stands for "some issuer" where a config has none, so that its policy can still be asked about tokens.
const ANY_ISSUER: &str = "jwt";

/// The sources of identities that the config has.
pub(super) struct Offered {
    /// An entry with errors keeps its name, so that naming it is no second error.
    pub(super) issuers: Vec<(String, Option<Arc<Issuer>>)>,
    pub(super) has_keys: bool,
    pub(super) is_only_api: bool,
}

/// The sources of identities of one API.
#[derive(Debug)]
pub(crate) struct Sources {
    pub(crate) accepted: Vec<Located<String>>,
    /// Those whose user and group names the roles mean. The first is the one that a question is about by default.
    pub(crate) own: Vec<String>,
}

impl Sources {
    pub(super) fn read(table: &mut Table, offered: &Offered, loader: &mut Loader) -> Self {
        let issuers = || offered.issuers.iter().map(|(name, _)| name.as_str());
        let configured: Vec<_> = issuers().chain(offered.has_keys.then_some(KEYS)).collect();
        let accepted = match table.get("accept") {
            Some(item) => known(
                item.strings(&mut loader.report),
                &[configured.as_slice(), &[UPSTREAM]].concat(),
                &mut loader.report,
            ),
            None => {
                if !offered.is_only_api && !configured.is_empty() {
                    loader.report.error(table.place(), "with several APIs, each must state `accept`").help(format!(
                        "so that one API's roles are not another's by accident; for example `accept = {configured:?}`"
                    ));
                }
                configured.iter().map(|name| table.place().holding((*name).to_owned())).collect()
            }
        };
        let names: Vec<_> = accepted.iter().map(|name| name.as_str()).collect();
        let joined = known(table.strings("same_users", &mut loader.report), &names, &mut loader.report);

        // The operator names the users of keys, so those always count. Anyone may choose a name at an upstream.
        let first_issuer = names.iter().copied().find(|name| ![KEYS, UPSTREAM].contains(name));
        let mut own: Vec<_> = joined.iter().map(|name| name.as_str()).filter(|name| *name != KEYS).collect();
        if own.is_empty() {
            own.extend(
                first_issuer.or(names.is_empty().then_some(ANY_ISSUER)).or((names == [UPSTREAM]).then_some(UPSTREAM)),
            );
        }
        own.push(KEYS);
        own.sort_by_key(|name| (*name == UPSTREAM, *name == KEYS));
        Self { own: own.into_iter().map(String::from).collect(), accepted }
    }

    pub(crate) fn find(&self, name: &str) -> Option<&Located<String>> {
        self.accepted.iter().find(|accepted| accepted.value == name)
    }

    pub(super) fn verifiers(&self, api: &str, offered: &Offered, own: Option<Arc<dyn OwnCredentials>>) -> Accepted {
        let issuer = |name: &Located<String>| offered.issuers.iter().find(|(other, _)| *other == name.value)?.1.clone();
        let keys = self.find(KEYS).map(|_| KeyUse { api: api.into(), is_only_api: offered.is_only_api });
        Accepted::new(self.accepted.iter().filter_map(issuer).collect(), keys, self.find(UPSTREAM).and(own))
    }
}

fn known(mut names: Vec<Located<String>>, choices: &[&str], report: &mut Report) -> Vec<Located<String>> {
    names.retain(|name| {
        let is_known = choices.contains(&name.as_str());
        if !is_known {
            let help = if name.value == KEYS {
                "it needs `[keys]`, and a place in `accept`".into()
            } else {
                format!("there are {choices:?}")
            };
            report
                .error(&name.place, format!("unknown source of identities `{}`", name.value))
                .help(help)
                .suggest(name, choices.iter().copied());
        }
        is_known
    });
    names
}
