//! Changes that bear on every caller of an API.

use super::{Difference, Shift};
use crate::config::Api;
use crate::identity::KeySource;

pub(super) fn compare(old: &Api, new: &Api) -> Vec<Difference> {
    let mut all = Vec::new();
    let mut note = |change: Shift, what: &str, value: &dyn Fn(&Api) -> String| {
        let values = [old, new].map(value);
        all.extend(Some(Difference::new(change, what, values)).filter(|found| found.before != found.after));
    };
    let either = |is_first: bool, first: &str, second: &str| if is_first { first } else { second }.to_owned();
    note(Shift::of(new.is_shadow()), "whatever the policy denies", &|api| {
        either(api.is_shadow(), "forwarded (shadow mode)", "denied")
    });
    let must_confine = |api: &Api| api.gate.policy.definition().require_confine;
    note(Shift::of(must_confine(old)), "callers whom nothing confines", &|api| {
        either(must_confine(api), "denied", "see all objects")
    });
    note(Shift::Mixed, "the API's address", &|api| format!("{}{}/", api.gate.hosts.join(","), api.gate.prefix));
    note(Shift::Mixed, "how names are compared", &|api| {
        either(api.gate.policy.definition().loose_names, "in any case", "exactly")
    });
    note(Shift::Mixed, "how a request names its route", &|api| {
        format!(
            "{:?}",
            (&api.method_header, &api.route_parameter, api.splits_at_semicolons, api.gate.drops_final_slash)
        )
    });
    note(Shift::of(new.signs_in), "browser sessions", &|api| either(api.signs_in, "accepted", "refused"));

    let sources: indexmap::IndexSet<_> =
        [old, new].iter().flat_map(|api| &api.sources.accepted).map(|name| name.as_str()).collect();
    for source in sources {
        let is_accepted = |api: &Api| api.sources.find(source).is_some();
        if is_accepted(old) != is_accepted(new) {
            note(Shift::of(is_accepted(new)), &format!("credentials of `{source}`"), &|api| {
                either(is_accepted(api), "accepted", "refused")
            });
            continue;
        }
        // A name that starts to count may bring refusals as well as grants.
        note(Shift::Mixed, &format!("the user and group names of `{source}`"), &|api| {
            either(api.gate.policy.owns(source), "hold roles", "hold no roles")
        });
        note(Shift::Mixed, &format!("the tokens that `{source}` takes"), &|api| tokens(api, source));
        note(Shift::Mixed, &format!("how the tokens of `{source}` are read"), &|api| {
            api.accepted.claims_of(source).map(ToString::to_string).unwrap_or_default()
        });
    }
    all
}

fn tokens(api: &Api, source: &str) -> String {
    let issuer = api.accepted.issuer(source).map(|issuer| {
        let keys = if let KeySource::Remote(remote) = &issuer.keys {
            format!(", keys from {}", remote.server())
        } else {
            String::new()
        };
        format!("of {} for {}{keys}", issuer.issuer, issuer.audiences.join(", "))
    });
    let inquirer = api.accepted.inquirers.iter().find(|inquirer| inquirer.name == source);
    issuer
        .or(inquirer.map(|found| format!("good at {} for {}", found.endpoint, found.audiences.join(", "))))
        .unwrap_or_default()
}
