//! The decision function, and the proof that it said yes.
//!
//! Child modules see private fields, so this one stays a leaf: nothing else can make a [`Permit`].

use std::fmt;

use super::{Denial, Routed};
use crate::filter::Reach;
use crate::policy::{Basis, Question, Standing};
use crate::route::{Access, Restriction, Route};

/// A request that policy allows. The forwarder takes its method and path from here.
#[must_use]
#[derive(Debug)]
pub(crate) struct Permit<'a> {
    request: &'a Routed<'a>,
    route: &'a Route,
    standing: &'a Standing<'a>,
    bases: Vec<Basis<'a>>,
    reach: Reach,
    carried: Option<Vec<String>>,
}

/// Decides one request. `standing` must come from the policy of the gate that routed it.
pub(crate) fn decide<'a>(request: &'a Routed<'a>, standing: &'a Standing<'a>) -> Result<Permit<'a>, Denial<'a>> {
    let route = request.route().ok_or(Denial::Unmapped)?;
    let mut permit = Permit { request, route, standing, bases: Vec::new(), reach: Reach::Everything, carried: None };
    let (all, any) = match &route.access {
        Access::Public => return Ok(permit),
        Access::Closed => return Err(Denial::Closed(route)),
        Access::Guarded { all, any } => (all, any),
    };
    if standing.caller().is_none() && (standing.roles().next().is_none() || all.len() + any.len() == 0) {
        return Err(Denial::Anonymous);
    }

    let resource = request.resource();
    let ask = |needed: &'a str| {
        standing.ask(Question::new(needed, resource.as_deref())).map_err(|cause| Denial::Lacks { needed, cause })
    };
    for needed in all {
        let allowed = ask(needed)?;
        permit.bases.push(allowed.basis);
        permit.reach = permit.reach.and(allowed.reach);
    }
    if let Some((first, others)) = any.split_first() {
        let mut others = others.iter().filter_map(|needed| ask(needed).ok());
        let allowed = ask(first).or_else(|denial| others.next().ok_or(denial))?;
        permit.bases.push(allowed.basis);
        permit.reach = permit.reach.and(Reach::any([allowed.reach].into_iter().chain(others.map(|other| other.reach))));
    }
    permit.reach = permit.reach.and(standing.confinement().map_err(Denial::ShutOut)?);

    if route.traits.credentials
        && let Some(role) = standing.narrowed_by()
    {
        return Err(Denial::WouldEscape(role));
    }
    if let Reach::Only(filter) = &permit.reach {
        permit.carried = request.gate().carried_column.as_ref().and_then(|column| filter.values_of(column));
        match (route.traits.restriction, &permit.carried) {
            // To an upstream, an empty list may mean "no limit".
            (_, Some(values)) if values.is_empty() => return Err(Denial::NothingInReach),
            (Restriction::Credential, Some(_)) => {}
            (Restriction::Unneeded, _) if !route.traits.credentials => {}
            _ => return Err(Denial::Unmet(filter.clone())),
        }
    }
    Ok(permit)
}

impl<'a> Permit<'a> {
    pub(crate) fn request(&self) -> &'a Routed<'a> {
        self.request
    }

    pub(crate) fn route(&self) -> &'a Route {
        self.route
    }

    pub(crate) fn standing(&self) -> &'a Standing<'a> {
        self.standing
    }

    /// The rules that allowed, one for each permission.
    pub(crate) fn bases(&self) -> &[Basis<'a>] {
        &self.bases
    }

    /// The objects that the request may touch.
    pub(crate) fn reach(&self) -> &Reach {
        &self.reach
    }

    /// The values of the gate's carried column to which the upstream credential must be limited. Never empty.
    pub(crate) fn carried(&self) -> Option<&[String]> {
        self.carried.as_deref()
    }
}

/// The reason for the operator.
impl fmt::Display for Permit<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Some((first, others)) = self.bases.split_first() else {
            return f.write_str(if self.request.is_public() {
                "the route is public"
            } else {
                "the route needs only a credential"
            });
        };
        first.fmt(f)?;
        let is_new = |(basis, before): &(&Basis, &Basis)| !basis.is_same_rule(before);
        others.iter().zip(&self.bases).filter(is_new).try_for_each(|(basis, _)| write!(f, "; {basis}"))
    }
}
