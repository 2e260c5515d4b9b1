//! One question to a config, and its answer with the reasons. `explain`, `who`, `test` and the console all ask through here.

use futures_util::FutureExt;
use http::{HeaderValue, Method};
use serde::Deserialize;
use serde_json::{Map, Value};

use super::answer::{Answer, Cited, Decision, HeldRole, Needs};
use super::target::{RequestLine, not_a_request};
use super::token::status_of;
use super::{Credentials, Identity};
use crate::audit::REDACTED;
use crate::authorize::{Driver, authorize_now};
use crate::config::{Api, Config};
use crate::enforce::{Input, InspectError, Refusal, UpstreamRequest};
use crate::engine::caller::Caller;
use crate::engine::filter::{Filter, RowFilter};
use crate::engine::gate::{self, Denial, RequestedTenants, ResolvedAttributes, Routed, TenantDenial};
use crate::engine::policy::{self, Basis, Denied, Principal};
use crate::engine::route::{CanonicalPath, Route};
use crate::identity::AuthError;
use crate::products;
use crate::source::closest;

/// A line of `explain --batch`. An empty string counts as absent.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Question {
    /// Comes back in the answer.
    pub(crate) id: Option<Value>,
    pub(crate) api: Option<String>,
    pub(crate) host: Option<String>,
    /// What the client puts into the API's tenant header.
    pub(crate) tenant: Option<String>,
    pub(crate) caller: Option<Identity>,
    /// A method, and a path or a full URL.
    pub(crate) request: Option<String>,
    pub(crate) permission: Option<String>,
    pub(crate) resource: Option<String>,
    pub(crate) parent: Option<String>,
    pub(crate) object: Option<Map<String, Value>>,
    /// Judges `object` by this named restriction in place of `confine`.
    pub(crate) restriction: Option<String>,
    /// Of a recorded request: what its body or a look-up gave.
    #[serde(skip)]
    pub(crate) recorded: Option<ResolvedAttributes>,
    /// Of a recorded request: the parameter that named its route.
    #[serde(skip)]
    pub(crate) selector: Option<String>,
    /// Of a route's pattern: the resource to ask about, in place of the one that the path names.
    #[serde(skip)]
    pub(crate) on: Option<String>,
    #[serde(skip)]
    pub(crate) is_query_unknown: bool,
    /// Leaves out the nearest grant, which is slow to find, and the rules that only filter.
    #[serde(skip)]
    pub(crate) is_brief: bool,
}

impl Question {
    /// `Err` is a question that cannot be asked.
    pub(crate) fn answer(&self, config: &Config, credentials: &Credentials) -> Result<Answer, String> {
        let answer = match self.api(config)? {
            Some(api) => self.authenticate_and_answer(config, api, credentials)?,
            None => Answer::deny(Refusal::NoApi),
        };
        Ok(Answer { id: self.id.clone(), ..answer })
    }

    fn authenticate_and_answer(&self, config: &Config, api: &Api, credentials: &Credentials) -> Result<Answer, String> {
        let Some(identity) = self.caller.clone() else { return self.answer_for(api, None) };
        let identity = credentials.with_sightings(identity, config)?;
        let (has_unknown_key, last_seen) = (credentials.lacks_key_of(&identity), identity.last_seen(api));
        let mut answer = self.answer_authenticated(api, credentials.authenticate(identity, api)?, credentials)?;
        if has_unknown_key && answer.is_allowed() && !answer.is_public && credentials.unreadable.is_none() {
            answer.open.push("the check of the key, which is not known here".into());
        }
        Ok(Answer { last_seen, ..answer })
    }

    pub(super) fn answer_authenticated(
        &self,
        api: &Api,
        caller: Result<Caller, AuthError>,
        credentials: &Credentials,
    ) -> Result<Answer, String> {
        let mut answer = self.answer_for(api, caller.as_ref().ok())?;
        match (caller, &credentials.unreadable) {
            _ if answer.is_public => {}
            (Err(error), _) => {
                let Answer { api, route, permissions, any_of, resource, shadow, forward_auth_only, .. } = answer;
                let denial = Answer::deny(format!("the caller gets {}: {error}", status_of(&error)));
                answer = Answer { api, route, permissions, any_of, resource, shadow, forward_auth_only, ..denial };
            }
            (Ok(_), Some(cause)) if answer.is_allowed() => {
                answer.open.push(format!("the check for revocations: {cause}"))
            }
            (Ok(_), _) => {}
        }
        Ok(answer)
    }

    /// The API that the question names, or else the one that would get its request.
    pub(crate) fn api<'a>(&self, config: &'a Config) -> Result<Option<&'a Api>, String> {
        let named = present(&self.api).map(|name| pick_api(config, Some(name))).transpose()?;
        let Some(line) = self.request_line()? else {
            return named.map_or_else(|| pick_api(config, None), Ok).map(Some);
        };
        if line.host.is_some() && present(&self.host).is_some() {
            return Err("the URL has a host already, so give no other".into());
        }
        if let Some(named) = named {
            return match line.leads_elsewhere(config, &named.gate.name).as_deref() {
                None => Ok(Some(named)),
                Some([]) => Ok(None),
                Some([other, ..]) => {
                    Err(format!("the URL leads to the API `{}`, and not to `{}`", other.gate.name, named.gate.name))
                }
            };
        }
        let host = line.host.or(self.host.as_deref());
        match line.apis(config, host.unwrap_or_default()).as_slice() {
            [only] => Ok(Some(only)),
            [] if host.is_some() => Ok(None),
            _ => pick_api(config, None).map(Some),
        }
    }

    pub(crate) fn answer_for(&self, api: &Api, caller: Option<&Caller>) -> Result<Answer, String> {
        self.answer_as(api, &api.gate.policy.principal(caller))
    }

    pub(crate) fn answer_as(&self, api: &Api, principal: &Principal) -> Result<Answer, String> {
        if present(&self.tenant).is_some() && api.gate.tenant_header.is_none() {
            return Err(format!("the API `{}` has no `tenant_header`, and so no tenants", api.gate.name));
        }
        let (mut answer, row_filter) = match (self.request_line()?, present(&self.permission), &self.object) {
            (Some(RequestLine { method, target, .. }), None, _) => {
                let method = method.to_ascii_uppercase().parse();
                let method = method.map_err(|_| not_a_request(present(&self.request).unwrap_or_default()))?;
                self.judge_request(api, &method, &target, principal)
            }
            (None, Some(permission), _) => self.judge_permission(
                policy::Question { permission, resource: present(&self.resource), parent: present(&self.parent) },
                principal,
            ),
            (None, None, Some(_)) if principal.caller().is_none() && principal.roles().next().is_none() => {
                (Answer::deny(Denial::Anonymous), None)
            }
            (None, None, Some(_)) => match present(&self.restriction)
                .map_or_else(|| principal.confinement(), |name| principal.restriction(name))
            {
                Ok(RowFilter::Everything) => (Answer::allow("nothing limits the caller's objects"), None),
                Ok(row_filter) => (Answer::allow("the object matches the caller's filter"), Some(row_filter)),
                Err(denied) => (Answer::deny(denied), None),
            },
            _ => return Err("a question has `request`, `permission` or `object`, and not both of the first two".into()),
        };

        let filter = row_filter.as_ref().and_then(RowFilter::filter);
        answer.restriction = filter.map(Filter::to_string).or(answer.restriction);
        match (&self.object, &row_filter, filter) {
            (Some(object), Some(row_filter), Some(filter))
                if !row_filter.admits(object, &api.gate.policy.definition().columns) =>
            {
                (answer.decision, answer.reason) = (Decision::Deny, format!("the object is outside `{filter}`"));
            }
            (None, _, Some(filter)) if self.request.is_none() => {
                answer.open.push(format!("each object must match `{filter}`"))
            }
            _ => {}
        }
        if let Some(key) = principal.unchecked_list().filter(|_| answer.is_allowed() && !answer.is_public) {
            answer.open.push(format!("the caller must be on the API's `allowed.{key}`"));
        }
        if !self.is_brief && (filter.is_some() || answer.restriction.is_some()) {
            let named = present(&self.restriction).filter(|_| self.request.is_none() && self.permission.is_none());
            let filters = principal.roles().flat_map(|(role, _)| {
                let by_name =
                    role.restrictions.iter().filter(|(name, _)| Some(name.as_str()) == named).map(|(_, filter)| filter);
                role.filters().filter(|_| named.is_none()).chain(by_name).map(move |filter| (role, filter))
            });
            answer
                .rules
                .extend(filters.map(|(role, filter)| Cited::new(Some(&role.name), &filter.value, &filter.place)));
        }
        answer.api = Some(api.gate.name.clone());
        (answer.shadow, answer.forward_auth_only) = (api.is_shadow(), api.is_forward_auth_only);
        answer.forwarded = answer.is_shadowable && !answer.is_allowed();
        answer.roles = HeldRole::all_of(principal);
        answer.scopes = principal.granted_names().into_iter().map(String::from).collect();
        Ok(answer)
    }

    pub(super) fn request_line(&self) -> Result<Option<RequestLine<'_>>, String> {
        present(&self.request).map(RequestLine::parse).transpose()
    }
}

pub(crate) fn pick_api<'a>(config: &'a Config, name: Option<&str>) -> Result<&'a Api, String> {
    let names = || config.all_apis().map(|api| api.gate.name.as_str());
    let all = || names().collect::<Vec<_>>().join(", ");
    match (name, config.apis.as_slice()) {
        (None, [only]) => Ok(only),
        (None, _) => Err(format!("there are several APIs, so name one: {}", all())),
        (Some(name), _) => config.api(name).ok_or_else(|| match closest(name, names()) {
            Some(meant) => format!("unknown API `{name}`; did you mean `{meant}`?"),
            None => format!("unknown API `{name}`; there are {}", all()),
        }),
    }
}

impl Question {
    /// The path may be written as a client sends it or without the API's prefix.
    fn judge_request(
        &self,
        api: &Api,
        method: &Method,
        target: &str,
        principal: &Principal,
    ) -> (Answer, Option<RowFilter>) {
        let mut outgoing = described(api, method, target);
        outgoing.is_query_unknown |= self.is_query_unknown;
        name_tenants(api, present(&self.tenant), &mut outgoing);
        let take = |name| outgoing.take_parameter(name, api.splits_at_semicolons).now_or_never();
        let selector = match api.route_parameter.as_deref().and_then(take).transpose() {
            Ok(selector) => self.selector.clone().or(selector.flatten()),
            Err(error) => return (Answer::deny(error), None),
        };
        let below_prefix = CanonicalPath::parse(target.split('?').next().unwrap_or_default())
            .map(|path| path.strip_prefix(&api.gate.prefix).unwrap_or(path));
        let request = match below_prefix.and_then(|path| api.gate.route(method, path.selecting(selector.as_deref())?)) {
            Ok(request) => request.on(self.on.as_deref()),
            Err(error) => return (Answer::deny(error), None),
        };
        let driver = Driver { recorded: self.recorded.as_ref(), ..Driver::offline(api) };
        let shadow_driver = Driver { allows_shadow: true, ..driver };
        let for_shadow = shadow_driver.is_shadow().then(|| outgoing.copy());
        let (mut answer, row_filter, resolved) = self.authorize(driver, &request, principal, &mut outgoing, target);
        if row_filter.is_some() {
            answer.open.extend(request.route().and_then(|route| duration_limit(route, principal)));
        }
        // Some refusals come after the decision, and hold in shadow mode too.
        answer.is_shadowable &= for_shadow.is_some_and(|mut outgoing| match answer.is_allowed() {
            true => principal.caller().is_some() && gate::may_shadow(&request),
            false => authorize_now(shadow_driver, &request, principal, &mut outgoing).is_ok(),
        });
        let route = request.route().map(|route| Cited::new(None, &route.pattern.value, &route.pattern.place));
        let own = request.route().into_iter().flat_map(|route| route.permissions()).map(|name| name.value.clone());
        let permissions = own.chain(resolved.checks.into_iter().map(|check| check.permission)).collect();
        let resource = resolved.resource.or_else(|| request.resource().map(String::from));
        let any_of = request.route().map(|route| Needs::of(route).any).unwrap_or_default();
        (Answer { route, permissions, any_of, resource, is_public: request.is_public(), ..answer }, row_filter)
    }

    /// The filter is there unless the request is denied.
    fn authorize(
        &self,
        driver: Driver,
        request: &Routed,
        principal: &Principal,
        outgoing: &mut UpstreamRequest,
        target: &str,
    ) -> (Answer, Option<RowFilter>, ResolvedAttributes) {
        let rejected = match authorize_now(driver, request, principal, outgoing) {
            Ok(enforced) => {
                let (permit, resolved) = (enforced.permit(), enforced.resolved().cloned().unwrap_or_default());
                let open = enforced.open_steps().map(|input| open_step(input, permit.row_filter())).collect();
                let tenants = permit.tenants().to_vec();
                let answer =
                    Answer { open, tenants, is_shadowable: true, ..Answer::granted(permit, permit.granting_rules()) };
                return (answer, Some(permit.row_filter().clone()), resolved);
            }
            Err(rejected) => *rejected,
        };
        let open = match &rejected.refusal {
            // A question with no query is about the route, whatever its parameters are.
            Refusal::Inspection(InspectError::BadRequest(_)) if !target.contains('?') => Some(Input::Parameters),
            // The parameter that is missing may be in a form.
            Refusal::Inspection(InspectError::BadRequest(_)) if request.method() == Method::POST => Some(Input::Body),
            Refusal::Inspection(InspectError::Missing) => Some(Input::Lookup),
            _ => rejected.open_step(),
        };
        let (resolved, is_shadowable) = (rejected.resolved.unwrap_or_default(), rejected.refusal.is_about_rights());
        let answer = match (&rejected.refusal, rejected.so_far) {
            (_, Some((granting_rules, row_filter))) if let Some(input) = open => {
                let answer = match granting_rules.is_empty() {
                    true => Answer::allow("nothing denies it so far"),
                    false => Answer::granted(Basis::list(&granting_rules), &granting_rules),
                };
                let open = vec![open_step(input, &row_filter)];
                return (
                    Answer { open, tenants: rejected.tenants, is_shadowable: true, ..answer },
                    Some(row_filter),
                    resolved,
                );
            }
            (Refusal::Denied(denial) | Refusal::Unauthenticated(denial), _) => match denial {
                Denial::Lacks { needed, resource, cause } => {
                    self.lacking(cause, policy::Question::new(needed, resource.as_deref()), principal)
                }
                Denial::Unmet { filter, .. } => {
                    Answer { restriction: Some(filter.to_string()), ..Answer::deny(denial) }
                }
                Denial::ApiDenied(cause) => self.lacking(cause, policy::Question::new("", None), principal),
                _ => Answer::deny(denial),
            },
            (refusal, so_far) => {
                let restriction = so_far.and_then(|(_, row_filter)| Some(row_filter.filter()?.to_string()));
                Answer { restriction, ..Answer::deny(refusal) }
            }
        };
        (Answer { is_shadowable, ..answer }, None, resolved)
    }

    fn judge_permission(&self, question: policy::Question, principal: &Principal) -> (Answer, Option<RowFilter>) {
        // With no resource named, `who` lists whoever has the permission on any resource.
        let asked = if self.is_brief && question.resource.is_none() {
            principal.ask_anywhere(question.permission)
        } else {
            principal.ask(question)
        };
        let (answer, row_filter) = match asked.and_then(|allowed| Ok((principal.confinement()?, allowed))) {
            Ok((confinement, allowed)) => match self.in_tenants(principal, allowed.row_filter.and(confinement)) {
                Ok((tenants, row_filter)) => {
                    (Answer { tenants, ..Answer::granted(allowed.basis, &[allowed.basis]) }, Some(row_filter))
                }
                Err(cause) => (Answer::deny(cause), None),
            },
            Err(denied) => (self.lacking(&denied, question, principal), None),
        };
        (
            Answer {
                permissions: vec![question.permission.into()],
                resource: question.resource.map(String::from),
                ..answer
            },
            row_filter,
        )
    }

    /// The tenants in which a permission holds, and its filter there. Where that differs between them, or the caller has
    /// any, the filter keeps its tests of the tenant.
    fn in_tenants(&self, principal: &Principal, held: RowFilter) -> Result<(Vec<String>, RowFilter), TenantDenial> {
        let requested = RequestedTenants { text: present(&self.tenant).map(String::from), is_exact: true };
        if !principal.policy().has_tenants() || (requested.text.is_none() && held.in_tenant(None).is_some()) {
            return Ok((Vec::new(), held));
        }
        let (tenants, mut filters): (Vec<_>, Vec<_>) = gate::usable_tenants(principal, &requested, &held, &[], true)?
            .into_iter()
            .map(|(tenant, row_filter)| (tenant.to_owned(), row_filter))
            .unzip();
        filters.dedup();
        Ok((tenants, filters.pop().filter(|_| filters.is_empty()).unwrap_or(held)))
    }

    fn lacking(&self, denied: &Denied, question: policy::Question, principal: &Principal) -> Answer {
        let on = question.resource.map(|resource| format!("on `{resource}`, ")).unwrap_or_default();
        let mut answer = Answer::deny(format!("{on}{denied}"));
        match denied {
            Denied::NotGranted { .. } if self.is_brief => {}
            Denied::NotGranted { permission, .. } => {
                answer.nearest = Some(principal.nearest_grant(policy::Question { permission, ..question }).to_string())
            }
            Denied::Refused { role, rule, .. } => {
                answer.rules.push(Cited::new(Some(&role.name), format!("refuse {}", rule.value), &rule.place))
            }
            Denied::Unconfined => {
                let mut roles = principal.policy().definition().roles.iter();
                let example = roles.find_map(|role| Some((&role.name.value, role.confine.as_ref()?)));
                answer.nearest = example.map(|(role, filter)| {
                    format!("role `{role}` confines its holders to `{}` ({})", filter.value, filter.place)
                });
            }
            Denied::OutsideScopes { .. }
            | Denied::Indeterminate { .. }
            | Denied::NotAllowed(_)
            | Denied::PublicToken => {}
        }
        answer
    }
}

/// The request that a question or a record describes, less its credentials.
pub(super) fn described(api: &Api, method: &Method, target: &str) -> UpstreamRequest {
    let mut outgoing = UpstreamRequest::described(method, target);
    let _ = outgoing.take_credential(&api.extractor);
    outgoing.max_body = api.max_body;
    outgoing.is_query_unknown = outgoing.query().is_some_and(|query| query.contains(REDACTED));
    outgoing
}

/// Puts `text` into the API's tenant header, as a client would.
pub(super) fn name_tenants(api: &Api, text: Option<&str>, outgoing: &mut UpstreamRequest) {
    if let Some((header, text)) = api.gate.tenant_header.as_ref().zip(text) {
        // What no client could send is no valid name either.
        outgoing.headers.insert(&header.name, text.try_into().unwrap_or(HeaderValue::from_static("?")));
    }
}

pub(super) fn open_step(input: Input, row_filter: &RowFilter) -> String {
    let each = row_filter.filter().map(|filter| format!("; each object must match `{filter}`"));
    format!("a check that takes {input}{}", each.unwrap_or_default())
}

fn duration_limit(route: &Route, principal: &Principal) -> Option<String> {
    products::handler(route.options.handler?.name).filter(|handler| handler.limits_duration)?;
    Some(format!("it may last {} at most", policy::format_duration(principal.max_duration()?)))
}

fn present(text: &Option<String>) -> Option<&str> {
    text.as_deref().filter(|text| !text.is_empty())
}
