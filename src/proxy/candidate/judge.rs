//! Asks a candidate about one request, with nothing but what the policy in force has learned of it.

use std::borrow::Cow;

use foldhash::HashMap;
use http::Method;

use super::queue::Observed;
use super::verdict::Verdict;
use super::{CandidateChange, CandidateGroup, Unjudged};
use crate::authorize::{Driver, Lookups, authorize};
use crate::config::{Api, Config, asks_after, checks_otherwise, has_other_rights, rules_to_toml};
use crate::enforce::{Input, Refusal};
use crate::engine::caller::{CERTIFICATES, Caller, KEYS};
use crate::engine::gate::{self, Routed};
use crate::engine::policy::Principal;
use crate::engine::route::{Access, CanonicalPath, Resolves};
use crate::identity::Credential;
use crate::proxy::request::text;

const MAX_NAME_BYTES: usize = 256;
const MAX_REASON_BYTES: usize = 1024;
const MAX_COMPARED_RULES: usize = 256;

const OTHER_API: &str = "the candidate gives the request to another API";
const OTHER_HEAD: &str = "the candidate looks for the credential, the method or the route in another place";
const OTHER_CREDENTIAL: &str = "the candidate would check the credential in another way";
const UNCHECKED: &str = "the candidate needs a credential that the policy in force did not check";
const NO_BODY: &str = "the candidate needs the body, which was not read or is larger than 1 MiB";
const NO_LOOKUP: &str = "the candidate needs a look-up, which was not made or gave more than 1 MiB";
const OTHER_REPLY: &str = "the candidate would filter the reply by other rules or rights";
const FAILED: &str = "the upstream or the gateway failed, or the object does not exist";

pub(super) enum Finding {
    Same,
    /// With the request's method and path, less any secret.
    Different(CandidateGroup, String),
    Unjudged(Unjudged),
}

#[derive(Default)]
pub(super) struct Judge {
    /// Whether an API's rules, besides roles and routes, are the same under two versions.
    has_same_rules: HashMap<[String; 3], bool>,
}

/// The change and its reason, if there is one. The error says why that cannot be told.
type Comparison = Result<Option<(CandidateChange, String)>, &'static str>;

/// A request under the policy in force.
struct InForce<'a> {
    config: &'a Config,
    api: &'a Api,
    request: &'a Routed<'a>,
    principal: &'a Principal<'a>,
}

impl Judge {
    pub(super) async fn compare(&mut self, seen: &mut Observed, next: &Config) -> Finding {
        let (config, caller, method, uri) =
            (seen.config.clone(), seen.caller.clone(), seen.method.clone(), seen.uri.clone());
        let (host, selector) = (seen.host.clone(), seen.selector.clone());
        let (host, selector) = (text(host.as_ref()), selector.as_deref());
        let path = CanonicalPath::parse(uri.path()).ok();
        let chosen = path.as_ref().and_then(|path| gate::choose(&config.apis, host, path));
        let routed =
            chosen.and_then(|(api, rest)| Some((api, api.gate.route(&method, rest.selecting(selector).ok()?).ok()?)));
        let (Some(path), Some((api, request))) = (&path, &routed) else {
            return Finding::Unjudged(Unjudged::new(OTHER_API, "", 1));
        };
        let principal = api.gate.policy.principal_at(caller.as_deref(), seen.time);
        seen.verdict.note_hidden(request.route(), &principal);
        let now = InForce { config: &config, api, request, principal: &principal };

        let mut route = request.route().map(|route| route.pattern.as_str());
        let comparison = match choose(next, api, host, path) {
            Err(why) => Err(why),
            Ok(None) => compare(&seen.verdict, &Verdict::Denied(Refusal::NoApi.to_string())),
            Ok(Some((next_api, rest))) => {
                match rest.selecting(selector).and_then(|rest| next_api.gate.route(&method, rest)) {
                    Err(error) => compare(&seen.verdict, &Verdict::Denied(error.to_string())),
                    Ok(request) => {
                        route = request.route().map(|route| route.pattern.as_str()).or(route);
                        self.ask(seen, &now, (next, next_api), &request).await
                    }
                }
            }
        };
        let (change, reason) = match comparison {
            Ok(None) => return Finding::Same,
            Ok(Some(found)) => found,
            Err(why) => return Finding::Unjudged(Unjudged::new(why, route.unwrap_or_default(), 1)),
        };
        let mut line = format!("{method} {}", api.gate.prefix);
        match request.matched() {
            Some(matched) => config.redactor.routed_path(matched, request.path().as_str(), &mut line),
            None => config.redactor.unrouted_path(request.path().as_str(), &mut line),
        }
        let line = cut(&line, MAX_NAME_BYTES);
        let group = CandidateGroup {
            change,
            caller: principal.user().map(|name| cut(&name, MAX_NAME_BYTES)),
            route: route.map_or_else(|| line.clone(), String::from),
            count: 1,
            reason: cut(&reason, MAX_REASON_BYTES),
            request_id: text(Some(&seen.id)).into(),
            last: seen.time,
        };
        Finding::Different(group, line)
    }

    async fn ask(
        &mut self,
        seen: &mut Observed,
        now: &InForce<'_>,
        (next, api): (&Config, &Api),
        request: &Routed<'_>,
    ) -> Comparison {
        let presented = seen.caller.clone();
        let is_guarded = request.route().is_some_and(|route| matches!(route.access, Access::Guarded { .. }));
        let needs_caller = is_guarded || api.is_shadow();
        let caller = match (request.is_public(), presented.as_deref()) {
            (true, _) => None,
            (false, None) if needs_caller && has_unchecked_credential(seen, now, api) => return Err(UNCHECKED),
            (false, None) => None,
            (false, Some(_))
                if !api.signs_in && seen.outgoing.credential.as_ref().and_then(Credential::session).is_some() =>
            {
                None
            }
            (false, Some(caller)) => match caller_at(caller, now.api, api)? {
                None => {
                    let reason = format!("the API does not accept `{}`", caller.source);
                    return compare(&seen.verdict, &Verdict::Denied(reason));
                }
                accepted => accepted,
            },
        };
        if !seen.is_check_only && api.is_forward_auth_only {
            return compare(&seen.verdict, &Verdict::Denied("the API is no longer served by the proxy".into()));
        }
        let principal = api.gate.policy.principal_at(caller.as_deref(), seen.time);
        let lacks_body = seen.outgoing.lacks_body() && !seen.is_check_only;
        let Observed { is_check_only, upgrades, .. } = *seen;
        let lookups = Lookups::Logged(seen.lookups.as_ref());
        let driver = Driver { api, is_check_only, allows_shadow: true, upgrades, lookups, recorded: None };
        let outcome = authorize(driver, request, &principal, &mut seen.outgoing).await;

        let mut verdict = Verdict::of(&outcome);
        verdict.note_hidden(request.route(), &principal);
        let is_unresolved = |resolved: bool| {
            !resolved && request.route().is_some_and(|route| route.options.resolves() != Resolves::Nothing)
        };
        match (&outcome, &mut verdict, &seen.verdict) {
            // Until the resource is known, so is the filter on it.
            (Err(rejected), Verdict::Open(_, extent), _) if is_unresolved(rejected.resolved.is_some()) => {
                *extent = None
            }
            // The answers are of other tenants' objects.
            (Err(rejected), Verdict::Denied(_), Verdict::Allowed(had))
                if seen.lookups.is_some() && !rejected.tenants.iter().all(|tenant| had.tenants.contains(tenant)) =>
            {
                return Err(NO_LOOKUP);
            }
            _ => {}
        }
        let found = compare(&seen.verdict, &verdict)?;
        let Ok(enforced) = &outcome else { return Ok(found) };
        let lacks = |input| enforced.open_steps().any(|open| open == input);
        let scans_more = seen.method == Method::POST && now.api.allows_method_parameter && !api.allows_method_parameter;
        match (&seen.verdict, &verdict) {
            (Verdict::Allowed(_), Verdict::Allowed(_)) if found.is_some() => Ok(found),
            (Verdict::Malformed(_), _) if lacks_body => Err(NO_BODY),
            (_, Verdict::Allowed(_)) if lacks_body && (lacks(Input::Body) || scans_more) => Err(NO_BODY),
            (Verdict::Allowed(had), Verdict::Allowed(_)) if had.reads_reply || lacks(Input::Reply) => {
                let is_restricted = had.rows.filter().is_some();
                match self.filters_alike(now, (next, api), request, &principal, is_restricted) {
                    true => Ok(None),
                    false => Err(OTHER_REPLY),
                }
            }
            _ => Ok(found),
        }
    }

    /// Whether any reply would be left with the same rows, given that the two filters are the same.
    fn filters_alike(
        &mut self,
        now: &InForce,
        (next, api): (&Config, &Api),
        request: &Routed,
        principal: &Principal,
        is_restricted: bool,
    ) -> bool {
        let Some((was, is)) = now.request.route().zip(request.route()) else { return false };
        let definitions = [now.api, api].map(|api| api.gate.policy.definition());
        if checks_otherwise([&was.options, &is.options], definitions, is_restricted) {
            return false;
        }
        if !asks_after(&is.options) {
            return true;
        }
        if self.has_same_rules.len() >= MAX_COMPARED_RULES {
            self.has_same_rules.clear();
        }
        let same_rules = || {
            let [was, is] = definitions.map(|one| toml_edit::DocumentMut::from(rules_to_toml(one)).to_string());
            was == is
        };
        let key = [&now.config.version, &next.version, &api.gate.name].map(String::clone);
        *self.has_same_rules.entry(key).or_insert_with(same_rules)
            && !has_other_rights([now.principal, principal], &is.options)
    }
}

fn compare(now: &Verdict, next: &Verdict) -> Comparison {
    use CandidateChange::{NowAllowed, NowDenied};
    use Verdict::{Allowed, Denied, Failed, Malformed, Open, Shadowed};
    Ok(match (now, next) {
        (Allowed(had), Allowed(has)) => had.change_to(has),
        (Allowed(had), Open(input, Some(has))) if let Some((change, reason)) = had.change_to(has) => {
            Some((change, format!("{reason}; a check that takes {input} could still deny it")))
        }
        (Failed(was), Failed(is)) if was == is => None,
        (Failed(_) | Open(..), _) | (_, Failed(_)) => return Err(FAILED),
        (_, Open(Input::Lookup, _)) => return Err(NO_LOOKUP),
        (_, Open(..)) => return Err(NO_BODY),
        (Denied(_) | Malformed(_), Denied(_) | Malformed(_)) | (Shadowed(_), Shadowed(_)) => None,
        (Allowed(_) | Shadowed(_), Denied(reason) | Malformed(reason)) => Some((NowDenied, reason.clone())),
        (Allowed(_), Shadowed(reason)) => Some((NowDenied, format!("{reason}; shadow mode would forward it"))),
        (Denied(_) | Malformed(_), Shadowed(_)) => Some((NowAllowed, "shadow mode would forward it".into())),
        (Denied(was) | Malformed(was) | Shadowed(was), Allowed(has)) => {
            Some((NowAllowed, format!("it would reach {has}; the policy in force says: {was}")))
        }
    })
}

/// The candidate's API for a request, if it has one. A credential that one API has accepted means nothing to another.
fn choose<'c, 'p>(
    next: &'c Config,
    now: &Api,
    host: &str,
    path: &CanonicalPath<'p>,
) -> Result<Option<(&'c Api, CanonicalPath<'p>)>, &'static str> {
    let Some((chosen, rest)) = gate::choose(&next.apis, host, path) else { return Ok(None) };
    // APIs that are not served may share an address.
    let is_at = |api: &&Api| (&api.gate.hosts, &api.gate.prefix) == (&chosen.gate.hosts, &chosen.gate.prefix);
    let api = next.api(&now.gate.name).filter(is_at).ok_or(OTHER_API)?;
    let [was, is] = [now, api].map(|api| {
        let places = (&api.extractor.headers, &api.extractor.parameters, api.extractor.take_tokens);
        (places, &api.method_header, &api.route_parameter, api.splits_at_semicolons)
    });
    if was == is { Ok(Some((api, rest))) } else { Err(OTHER_HEAD) }
}

/// For a request that has no caller under the policy in force.
fn has_unchecked_credential(seen: &Observed, now: &InForce, next: &Api) -> bool {
    let is_new = |takes: &dyn Fn(&Api) -> bool| takes(next) && (now.request.is_public() || !takes(now.api));
    seen.outgoing.credential.is_some()
        || (seen.has_cookie && !seen.is_check_only && is_new(&|api| api.signs_in))
        || (seen.has_certificate && is_new(&|api| api.sources.find(CERTIFICATES).is_some()))
}

/// The caller as the candidate would see them. `None` if it does not accept their credential.
fn caller_at<'c>(caller: &'c Caller, now: &Api, next: &Api) -> Result<Option<Cow<'c, Caller>>, &'static str> {
    let source = caller.source.as_str();
    if next.sources.find(source).is_none() {
        // It may be the same issuer under another name.
        let has_new_source =
            next.sources.accepted.iter().any(|name| name.value != KEYS && now.sources.find(name).is_none());
        return if source != KEYS && has_new_source { Err(OTHER_CREDENTIAL) } else { Ok(None) };
    }
    // A key with rights need not name its API while there is only one, and the caller does not tell whether it does.
    let [was_only, is_only] = [now, next].map(|api| api.accepted.keys.as_ref().is_some_and(|keys| keys.is_only_api));
    if source == KEYS && was_only && !is_only && caller.roles.len() + caller.scopes.len() > 0 {
        return Err(OTHER_CREDENTIAL);
    }
    let [was, is] = [now, next].map(|api| {
        let claims = api.accepted.claims_of(source);
        (api.mapping_digest(source), claims.map(|claims| (claims.absent_is_empty, claims.trusts_email)))
    });
    if was != is {
        return Err(OTHER_CREDENTIAL);
    }
    Ok(Some(match next.accepted.claims_of(source) {
        Some(claims) if claims.scope_use != caller.scope_use => {
            Cow::Owned(Caller { scope_use: claims.scope_use, ..caller.clone() })
        }
        _ => Cow::Borrowed(caller),
    }))
}

fn cut(text: &str, limit: usize) -> String {
    text.get(..text.floor_char_boundary(limit)).unwrap_or_default().into()
}
