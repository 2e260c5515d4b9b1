//! What a caller may do on a route, whatever the request.

use http::Method;
use indexmap::IndexSet;

use super::question::name_tenants;
use super::{Needs, RequestLine, tenants, with_also_needed};
use crate::authorize::{Driver, authorize_now};
use crate::config::Api;
use crate::enforce::UpstreamRequest;
use crate::engine::filter::{Part, RowFilter, Text};
use crate::engine::gate::{ResolvedAttributes, Routed, may_shadow};
use crate::engine::policy::{Grant, Policy, Principal, Question, Within, covers};
use crate::engine::route::{CanonicalPath, Methods, Pattern, Resolves, Route};

/// Stands for a resource that no grant names.
pub(super) const UNNAMED: &str = "«other»";

/// Stands for the methods that `*` takes and that few routes name.
pub(super) const OTHER_METHOD: &str = "OTHER";
pub(super) const USUAL_METHODS: [Method; 7] =
    [Method::GET, Method::HEAD, Method::POST, Method::PUT, Method::PATCH, Method::DELETE, Method::OPTIONS];

/// More segments than any route is likely to have.
const DEEP: usize = 32;

/// A request that stands for all of a route.
#[derive(Clone)]
pub(crate) struct Sample {
    pub(crate) label: String,
    pub(super) method: Method,
    /// Below the API's prefix.
    pub(super) path: String,
}

/// How much of a route a caller has.
pub(crate) enum Extent {
    Nothing,
    /// With the resources or objects.
    Part(String),
    All,
}

/// One for each route.
pub(crate) fn samples(api: &Api) -> Vec<Sample> {
    let own = |route: &Route| {
        let is_its_own = |sample: &Sample| sample.route(api).is_some_and(|found| std::ptr::eq(found, route));
        let sample = Sample::all(&route.pattern, &route.pattern).into_iter().find(is_its_own)?;
        Some(Sample { label: format!("{} {}", route.pattern.methods, route.pattern.path()), ..sample })
    };
    api.gate.routes.iter().filter_map(own).collect()
}

/// For a request that is written as a route's `match` is, one sample for each of its methods. `None` if it is one request.
pub(super) fn samples_of_pattern(api: &Api, line: &RequestLine) -> Result<Option<Vec<Sample>>, String> {
    let has_methods = line.method.contains([',', '*']);
    if !has_methods && !line.path().contains('{') {
        return Ok(None);
    }
    let path = line.path().strip_prefix(&api.gate.prefix).filter(|rest| rest.starts_with('/')).unwrap_or(line.path());
    let pattern = match format!("{} {path}", line.method).parse::<Pattern>() {
        Err(_) if !has_methods => return Ok(None),
        parsed => parsed?,
    };
    let mut samples = Sample::all(&pattern, &pattern);
    // Another route may take some methods or depths of the one that is meant.
    let is_meant = |route: &Route| route.pattern.same_paths(&pattern) && route.pattern.methods == pattern.methods;
    samples.sort_by_key(|sample| !sample.route(api).is_some_and(is_meant));
    if samples.first().and_then(|first| first.route(api)).is_some_and(is_meant) {
        samples.retain(|sample| sample.route(api).is_some_and(is_meant));
    }
    let mut methods = IndexSet::new();
    samples.retain(|sample| methods.insert(sample.method.clone()));
    Ok(Some(samples))
}

impl Extent {
    /// `limit_on` gives what limits the caller on one resource, or on any that their grants do not name: `None` for a
    /// denial, and no text for no limit. `needed` are the permissions on which that depends.
    pub(super) fn of(
        principal: &Principal,
        needed: &IndexSet<String>,
        limit_on: impl Fn(Option<&str>) -> Option<String>,
    ) -> Self {
        let (policy, base, named) = (principal.policy(), limit_on(None), named_resources(principal));
        let mut others = Vec::from_iter(named.iter().map(|resource| (resource, limit_on(Some(resource)))));
        let children = children_of_wildcards(policy, &named, needed).map(|child| (child, limit_on(Some(child))));
        let is_new =
            |(child, limit): &(&String, _)| !others.iter().any(|(above, same)| covers(above, child) && same == limit);
        others.extend(Vec::from_iter(children.filter(is_new)));

        // One that is like an unnamed resource may yet be unlike the wildcard or the parent above it.
        let differing =
            Vec::from_iter(others.iter().filter(|(_, limit)| *limit != base).map(|(resource, _)| *resource));
        let has_tree = policy.definition().resources != Default::default();
        let gives = |grant: &Grant| {
            needed.iter().any(|name| policy.satisfiers(name).iter().any(|name| covers(&grant.permission, name)))
        };
        let own = resources_in(
            principal,
            gives,
            |within| if base.is_some() { within.on.iter() } else { within.except.iter() },
        );
        let may_be_below = |resource: &String| {
            resource != "*"
                && own.contains(resource)
                && differing.iter().any(|above| has_tree || covers(above, resource))
        };
        others.retain(|(resource, limit)| *limit != base || may_be_below(resource));
        let parts = others.iter().map(|(resource, limit)| match limit {
            Some(limit) => format!("on {resource} {limit}").trim_end().to_owned(),
            None => format!("not on {resource}"),
        });
        let is_any_allowed = others.iter().any(|(_, limit)| limit.is_some());
        let parts = match base {
            None if others.is_empty() => return Self::Nothing,
            Some(limit) if others.is_empty() && limit.is_empty() => return Self::All,
            Some(limit) if is_any_allowed => {
                Vec::from_iter(parts.chain([format!("on any other {limit}").trim_end().into()]))
            }
            base => Vec::from_iter(base.into_iter().filter(|limit| !limit.is_empty()).chain(parts)),
        };
        Self::Part(parts.join(", "))
    }
}

impl Sample {
    /// For each method of `pattern`, requests whose paths `other` matches too. They have no label yet.
    pub(super) fn all(pattern: &Pattern, other: &Pattern) -> Vec<Self> {
        let Some(path) = pattern.sample_with(other) else { return Vec::new() };
        let methods = match &pattern.methods {
            Methods::Listed(listed) => listed.clone(),
            Methods::Any => USUAL_METHODS.into_iter().chain(OTHER_METHOD.parse()).collect(),
        };
        let mut paths = vec![path.clone()];
        // A more specific route may take the rest of a path at one depth, and leave it at another.
        if [pattern, other].iter().all(|pattern| pattern.path().contains("{*")) {
            paths.push(path.clone() + &"/_".repeat(DEEP));
            paths.extend(path.strip_suffix("/_").map(|stem| if stem.is_empty() { "/" } else { stem }.into()));
        }
        let sample =
            |path: &String, method: &Method| Self { label: String::new(), method: method.clone(), path: path.clone() };
        paths.iter().flat_map(|path| methods.iter().map(move |method| sample(path, method))).collect()
    }

    /// Whether shadow mode forwards the request when policy denies it.
    pub(super) fn is_shadowable(&self, api: &Api) -> bool {
        self.routed(api).is_some_and(|request| may_shadow(&request))
    }

    pub(super) fn route<'a>(&'a self, api: &'a Api) -> Option<&'a Route> {
        self.routed(api)?.route()
    }

    pub(crate) fn needs(&self, api: &Api) -> Needs {
        self.route(api).map(Needs::of).unwrap_or_default()
    }

    /// The route's permissions, and those that they need in turn.
    pub(super) fn needed(&self, api: &Api) -> IndexSet<String> {
        let Needs { all, any } = self.needs(api);
        all.iter().chain(&any).flat_map(|name| with_also_needed(&api.gate.policy, name)).map(String::from).collect()
    }

    /// The route as a client would write it, with the API's prefix.
    pub(crate) fn line(&self, api: &Api) -> String {
        self.label.replacen(" /", &format!(" {}/", api.gate.prefix), 1)
    }

    /// Whether each word is in the route's pattern, or in a permission that it needs or that implies one, in any case.
    pub(crate) fn has_words(&self, api: &Api, text: &str) -> bool {
        let route = self.route(api);
        let names = route.into_iter().flat_map(|route| route.permissions().chain(route.further_permissions()));
        let names = names.map(|name| api.gate.policy.satisfiers(name).join(" "));
        let all = Vec::from_iter(names.chain([self.line(api)])).join(" ").to_lowercase();
        text.to_lowercase().split_whitespace().all(|word| all.contains(word))
    }

    pub(crate) fn is_public(&self, api: &Api) -> bool {
        self.routed(api).is_some_and(|request| request.is_public())
    }

    /// Whether a grant on the resource could bear on this route.
    pub(super) fn may_touch(&self, api: &Api, resource: &str) -> bool {
        self.route(api).is_some_and(|route| {
            let has_tree = api.gate.policy.definition().resources != Default::default();
            let fits = |lead: &str| {
                resource.starts_with(lead) || resource.strip_suffix('*').is_some_and(|stem| lead.starts_with(stem))
            };
            route.options.resolves() == Resolves::Resource
                || route.options.resource.as_ref().is_some_and(|name| has_tree || fits(name.lead()))
        })
    }

    /// The objects that the caller may touch, on this resource or on one that nothing names.
    pub(super) fn row_filter(&self, api: &Api, principal: &Principal, resource: Option<&str>) -> Option<RowFilter> {
        let request = self.routed(api)?;
        let is_found = request.route()?.options.resolves() == Resolves::Resource;
        let resource = resource.filter(|resource| self.may_touch(api, resource)).or(is_found.then_some(UNNAMED));
        let resolved = resource.map(ResolvedAttributes::on).unwrap_or_default();
        let request = request.on(resource);
        tenants::across(principal, |tenant| {
            let mut outgoing = UpstreamRequest::described(&self.method, "/");
            name_tenants(api, tenant, &mut outgoing);
            outgoing.is_query_unknown = true;
            let driver = Driver { recorded: Some(&resolved), ..Driver::offline(api) };
            match authorize_now(driver, &request, principal, &mut outgoing) {
                Ok(enforced) => Some(enforced.permit().row_filter().clone()),
                Err(rejected) => rejected.open_step().and(rejected.so_far).map(|(_, row_filter)| row_filter),
            }
        })
    }

    pub(crate) fn extent(&self, api: &Api, principal: &Principal) -> Extent {
        let limit =
            |row_filter: RowFilter| row_filter.filter().map(|filter| format!("where {filter}")).unwrap_or_default();
        let limit_on = |resource: Option<&str>| self.row_filter(api, principal, resource).map(limit);
        Extent::of(principal, &self.needed(api), limit_on)
    }

    fn routed<'a>(&'a self, api: &'a Api) -> Option<Routed<'a>> {
        api.gate.route(&self.method, CanonicalPath::parse(&self.path).ok()?).ok()
    }
}

/// Those that the caller's grants name. One that ends in `*` stands for all with that start, and matches as they do.
pub(super) fn named_resources(principal: &Principal) -> IndexSet<String> {
    resources_in(principal, |_| true, |within| within.on.iter().chain(&within.except))
}

/// Where several permissions are needed, grants on a wildcard and on a parent may meet in a resource that neither names.
pub(super) fn children_of_wildcards<'a>(
    policy: &'a Policy,
    named: &IndexSet<String>,
    needed: &IndexSet<String>,
) -> impl Iterator<Item = &'a String> {
    let wildcards =
        Vec::from_iter(named.iter().filter(|one| one.ends_with('*') && needed.len() > 1 && named.len() > 1));
    let is_covered =
        move |child: &&String| wildcards.iter().any(|above| covers(above, child)) && !named.contains(*child);
    policy.definition().resources.parents.keys().filter(is_covered)
}

fn resources_in<'a, I: Iterator<Item = &'a Text>>(
    principal: &Principal<'a>,
    is_wanted: impl Fn(&Grant) -> bool,
    part: impl Fn(&'a Within) -> I,
) -> IndexSet<String> {
    let texts = principal
        .grants()
        .filter_map(|(_, grant, _)| grant.within.as_deref().filter(|_| is_wanted(grant)))
        .flat_map(part);
    let pattern =
        |text: Text| text.parts().iter().map(|part| if let Part::Literal(text) = part { text } else { "*" }).collect();
    texts.flat_map(|text| principal.candidates(text)).map(pattern).collect()
}

/// The objects on which the caller has this one permission. With no resource named, one that no grant names will do.
pub(super) fn held(principal: &Principal, permission: &str, resource: Option<&str>) -> Option<RowFilter> {
    let ask = |resource| principal.ask_alone(Question::new(permission, resource)).ok();
    ask(resource).or_else(|| ask(resource.or(Some(UNNAMED)))).map(|allowed| allowed.row_filter)
}
