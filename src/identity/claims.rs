//! Reads a caller out of a verified token's claims.

use serde_json::{Map, Value};

use super::{AuthError, now};
use crate::caller::{Caller, ScopeUse};
use crate::filter::ClaimPath;

/// Where an issuer puts what.
#[derive(Clone, Debug, Hash)]
pub(crate) struct ClaimMap {
    /// The first of these that the token has.
    pub(crate) user: Vec<ClaimPath>,
    pub(crate) email: Vec<ClaimPath>,
    pub(crate) audience: Vec<ClaimPath>,
    /// All of these, merged.
    pub(crate) groups: Vec<ClaimPath>,
    pub(crate) roles: Vec<ClaimPath>,
    pub(crate) scopes: Vec<ClaimPath>,
    pub(crate) scope_use: ScopeUse,
}

impl Default for ClaimMap {
    fn default() -> Self {
        let top = |names: &[&str]| names.iter().map(|name| ClaimPath::top(name)).collect();
        Self {
            user: top(&["sub"]),
            email: top(&["email"]),
            audience: top(&["aud"]),
            groups: top(&["groups"]),
            roles: top(&["roles"]),
            scopes: top(&["scope", "scp"]),
            scope_use: ScopeUse::Grant,
        }
    }
}

impl ClaimMap {
    pub(super) fn has_audience(&self, claims: &Map<String, Value>, accepted: &[String]) -> bool {
        let first = self.audience.iter().find(|path| path.find(claims).is_some());
        first.is_some_and(|path| {
            path.texts(claims).iter().any(|audience| accepted.iter().any(|accepted| accepted == audience))
        })
    }

    pub(crate) fn caller(&self, source: &str, mut claims: Map<String, Value>) -> Result<Caller, AuthError> {
        let first = |paths: &[ClaimPath]| {
            paths.iter().find_map(|path| path.find(&claims)).and_then(Value::as_str).filter(|text| !text.is_empty())
        };
        // Without a name, no refusal by name could apply and no record could say who it was.
        let user =
            first(&self.user).ok_or(AuthError::Invalid("the token lacks the claim that names its user"))?.to_owned();
        let email = first(&self.email).map(String::from);
        let email_unverified =
            claims.get("email_verified").is_some_and(|verified| verified != true && verified != "true");

        let mut notes = Vec::new();
        let (groups, groups_unreadable) = merge(&self.groups, &claims, false, &mut notes);
        let (roles, roles_unreadable) = merge(&self.roles, &claims, false, &mut notes);
        let (scopes, scopes_unreadable) = merge(&self.scopes, &claims, true, &mut notes);
        // Few issuers use all three usual claims, so one that is missing is worth a word only if nothing else is there.
        if groups.len() + roles.len() + scopes.len() > 0 {
            notes.retain(|note| {
                !["groups", "roles", "scope"].iter().any(|usual| note.ends_with(&format!("no claim `{usual}`")))
            });
        }
        let is_elsewhere = |paths: &[ClaimPath]| paths.iter().any(|path| path.is_elsewhere(&claims));
        let email_unknown = is_elsewhere(&self.email)
            || self.email.iter().any(|path| path.is_blocked(&claims))
            || self.email.iter().find_map(|path| path.find(&claims)).is_some_and(|email| !email.is_string());
        let overage = ClaimPath::is_left_out("groups", &claims);
        let groups_unknown = groups_unreadable || is_elsewhere(&self.groups) || (overage && !self.groups.is_empty());
        let rights_unknown =
            roles_unreadable || scopes_unreadable || is_elsewhere(&self.roles) || is_elsewhere(&self.scopes);
        // An overage is announced for `groups`, whichever claims would have listed them.
        self.groups.iter().filter(|_| overage).for_each(|path| path.put_elsewhere(&mut claims));
        Ok(Caller {
            source: source.into(),
            user,
            email,
            email_unverified,
            email_unknown,
            groups,
            groups_unknown,
            roles,
            rights_unknown,
            scopes,
            scope_use: self.scope_use,
            confine: None,
            credential_id: None,
            token_id: match claims.get("jti") {
                Some(Value::String(id)) => Some(id.clone()),
                // Its digits are lost, so no revocation could name it.
                Some(Value::Number(id)) if id.is_f64() => {
                    return Err(AuthError::Invalid("the token's `jti` is unreadable"));
                }
                Some(Value::Number(id)) => Some(id.to_string()),
                _ => None,
            },
            issued: seconds(&claims, "iat"),
            notes,
            claims,
        })
    }
}

impl std::fmt::Display for ClaimMap {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let Self { user, email, audience, groups, roles, scopes, scope_use } = self;
        for (name, paths) in [
            ("user", user),
            ("email", email),
            ("audience", audience),
            ("groups", groups),
            ("roles", roles),
            ("scopes", scopes),
        ] {
            write!(f, "{name}={} ", paths.iter().map(ToString::to_string).collect::<Vec<_>>().join("|"))?;
        }
        f.write_str(if *scope_use == ScopeUse::Limit { "(scopes limit)" } else { "(scopes grant)" })
    }
}

pub(super) fn seconds(claims: &Map<String, Value>, name: &str) -> Option<i64> {
    claims.get(name).and_then(Value::as_f64).map(|seconds| seconds as i64)
}

/// A lift lets in what was issued after it, so an `iat` in the future, as in milliseconds, would revive an old token.
pub(super) fn check_issued(claims: &Map<String, Value>, leeway: i64) -> Result<(), AuthError> {
    if claims.get("iat").is_some_and(|issued| !issued.is_number() && !issued.is_null()) {
        return Err(AuthError::Invalid("the token's `iat` is not a number"));
    }
    if seconds(claims, "iat").is_some_and(|issued| issued > now() + leeway) {
        return Err(AuthError::Invalid("the token was issued in the future"));
    }
    Ok(())
}

/// The names in several claims, and whether one of the claims was of the wrong type.
fn merge(
    paths: &[ClaimPath],
    claims: &Map<String, Value>,
    is_spaced: bool,
    notes: &mut Vec<String>,
) -> (Vec<String>, bool) {
    let (mut names, mut unreadable) = (Vec::new(), false);
    for path in paths {
        match path.find(claims) {
            None if !path.is_blocked(claims) => {}
            Some(Value::String(text)) if is_spaced => names.extend(text.split(' ').map(String::from)),
            Some(Value::String(text)) => names.push(text.clone()),
            Some(Value::Array(list)) if list.iter().all(Value::is_string) => {
                names.extend(list.iter().filter_map(Value::as_str).map(String::from))
            }
            _ => {
                unreadable = true;
                notes.push(format!("the claim `{path}` is not a string or a list of strings, so it gives nothing"));
            }
        }
    }
    if let Some(path) = paths.first().filter(|_| paths.iter().all(|path| path.find(claims).is_none())) {
        notes.push(format!("the token has no claim `{path}`"));
    }
    names.retain(|name| !name.is_empty());
    (names, unreadable)
}
