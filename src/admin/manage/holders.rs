//! The users and groups to whom a role is given, or from whom it is taken.

use jiff::{RoundMode, Timestamp, TimestampRound, Unit};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::Error;
use super::document::Fields;
use crate::admin::review::placeholder_caller;
use crate::config::{Api, duration, parse_end};
use crate::engine::caller::Caller;
use crate::engine::policy::{self, Subject};

#[derive(Debug, Default, Deserialize)]
#[serde(try_from = "Written")]
pub(crate) struct Holders {
    pub(crate) users: Vec<String>,
    pub(crate) groups: Vec<String>,
    /// The source whose names these are, if not the API's own.
    pub(crate) from: Option<String>,
    /// When they are to lose the role.
    pub(crate) until: Option<Timestamp>,
}

/// [`Holders`] as the management API takes them.
#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Written {
    #[serde(deserialize_with = "super::one_or_many")]
    users: Vec<String>,
    #[serde(deserialize_with = "super::one_or_many")]
    groups: Vec<String>,
    from: Option<String>,
    #[serde(rename = "for")]
    length: Option<String>,
    until: Option<String>,
}

/// One holder of a role, in whichever file.
#[derive(Serialize)]
pub(crate) struct Assignment {
    /// `user`, `group`, `domain`, `claim` or `everyone`.
    pub(crate) kind: &'static str,
    /// Empty for `everyone`.
    pub(crate) name: String,
    pub(crate) from: Option<String>,
    pub(crate) until: Option<Timestamp>,
    pub(crate) ended: bool,
}

impl Assignment {
    pub(super) fn new(assignment: &policy::Assignment, now: Timestamp) -> Self {
        let (kind, name) = match &assignment.subject {
            Subject::User(name) => ("user", name.clone()),
            Subject::Group(name) => ("group", name.clone()),
            Subject::Domain(name) => ("domain", name.clone()),
            claims @ Subject::Claims(_) => ("claim", claims.to_string().replacen("claim ", "", 1)),
            Subject::Everyone => ("everyone", String::new()),
        };
        Self { kind, name, from: assignment.from.clone(), until: assignment.until, ended: assignment.has_ended(now) }
    }
}

impl TryFrom<Written> for Holders {
    type Error = String;

    fn try_from(Written { users, groups, from, length, until }: Written) -> Result<Self, String> {
        Ok(Self { users, groups, from, until: Self::end(length.as_deref(), until.as_deref())? })
    }
}

impl Holders {
    /// The end that a length of time from now gives, or a time. An empty text is an error, so that an unset shell
    /// variable does not give a role for good.
    pub(crate) fn end(length: Option<&str>, until: Option<&str>) -> Result<Option<Timestamp>, String> {
        let Some(text) = length else { return until.map(parse_end).transpose() };
        if until.is_some() {
            return Err("give `for` or `until`, and not both".into());
        }
        let length = Some(duration(text)?).filter(|length| !length.is_zero());
        let to_seconds = TimestampRound::new().smallest(Unit::Second).mode(RoundMode::Ceil);
        let end = length.and_then(|length| Timestamp::now().checked_add(length).ok()?.round(to_seconds).ok());
        end.map(Some).ok_or_else(|| format!("a role cannot be given for `{text}`"))
    }

    /// The names of one source and one end stand in the role's own table, or in an element of its `holders`. A name
    /// that is added to one leaves the others.
    pub(super) fn apply(&self, fields: &mut Fields, adds: bool) -> Result<(), Error> {
        self.check(adds).map_err(Error::BadRequest)?;
        let is_of_source = |table: &Fields| table.get("from").and_then(Value::as_str) == self.from.as_deref();
        let end_of = |table: &Fields| table.get("until").and_then(|until| parse_end(until.as_str()?).ok());
        let (mut more, mut is_placed) = (list(fields.get("holders")), false);
        let before = more.clone();
        let tables = std::iter::once(&mut *fields).chain(more.iter_mut().filter_map(Value::as_object_mut));
        for table in tables.filter(|table| is_of_source(table)) {
            if !adds || end_of(table) != self.until {
                self.change(table, false);
            } else if !std::mem::replace(&mut is_placed, true) {
                self.change(table, true);
            }
        }
        if adds && !is_placed {
            let mut table = Fields::from_iter(self.from.iter().map(|from| ("from".into(), json!(from))));
            self.change(&mut table, true);
            table.extend(self.until.map(|until| ("until".into(), json!(until))));
            more.push(table.into());
        }
        if more != before {
            let names_anyone = |table: &Fields| table.keys().any(|key| key != "from" && key != "until");
            more.retain(|table| table.as_object().is_none_or(names_anyone));
            fields.insert("holders".into(), if more.is_empty() { Value::Null } else { more.into() });
        }
        Ok(())
    }

    fn check(&self, adds: bool) -> Result<(), String> {
        let mut names = self.users.iter().chain(&self.groups).peekable();
        if names.peek().is_none() || names.any(|name| name.trim().is_empty()) {
            return Err("name at least one user or group, and no empty one".into());
        }
        if adds && self.users.iter().any(|name| name == "*") {
            return Err("as a user, `*` would mean every caller; for that, set the role's `everyone`".into());
        }
        match self.until {
            Some(_) if !adds => Err("unassigning takes effect at once; to set an end, assign the role again".into()),
            Some(end) if end <= Timestamp::now() => Err(format!("{end} has passed; to end it now, unassign the role")),
            _ => Ok(()),
        }
    }

    /// An end must not seem to be set while another file, or another spelling of the name, outlasts it.
    pub(super) fn check_ends(&self, api: &Api, role: &str) -> Result<(), Error> {
        let Some(end) = self.until else { return Ok(()) };
        let longer = self.subjects().filter_map(|one| self.assignment(api, role, &one)).find(|one| one.end() > end);
        longer.map_or(Ok(()), |one| {
            Err(Error::Locked(format!(
                "{} holds the role for longer through {}; change it there",
                one.whom(),
                one.place
            )))
        })
    }

    /// What assigning does that its author may not expect. `old` and `new` are the API before and after.
    pub(super) fn warnings(&self, old: &Api, new: &Api, role: &str) -> Vec<String> {
        let (policy, now, mut warnings) = (&new.gate.policy, Timestamp::now(), Vec::new());
        let term = |until: Option<Timestamp>| until.map_or("with no end".into(), |end| format!("until {end}"));
        for subject in self.subjects() {
            let earlier = self.assignment(old, role, &subject).filter(|one| !one.has_ended(now));
            if let Some(earlier) = earlier.filter(|earlier| earlier.until != self.until) {
                let (was, is) = (term(earlier.until), term(self.until));
                warnings.push(format!("{} held `{role}` {was}, and with this change holds it {is}", earlier.whom()));
            }
            let Some(end) = self.until else { continue };
            let Some(caller) = named_caller(new, self.from.as_ref(), &subject) else { continue };
            let later = policy.principal_at(Some(&caller), end);
            let kept = later.roles().find(|(held, _)| held.name.value == role);
            warnings.extend(kept.map(|(_, via)| format!("after {end}, {subject} still holds `{role}` {via}")));
        }
        if let Some(end) = self.until.filter(|_| policy.limits_after_end(role)) {
            warnings.push(format!("the grants of `{role}` end at {end}, and its limits hold until it is unassigned"));
        }
        warnings
    }

    /// Unassigning a mistyped name must fail, or it would look as if the role had been taken away.
    pub(super) fn check_held(&self, api: &Api, role: &str) -> Result<(), Error> {
        let Some(subject) = self.subjects().find(|one| self.assignment(api, role, one).is_none()) else {
            return Ok(());
        };
        let from = self.from.as_ref().map(|from| format!(" of `{from}`")).unwrap_or_default();
        Err(Error::Missing(format!("the {subject}{from} does not hold the role `{role}` by name")))
    }

    /// So must unassigning a name that another file still assigns.
    pub(super) fn check_gone(&self, api: &Api, role: &str) -> Result<(), Error> {
        self.subjects().find_map(|one| self.assignment(api, role, &one)).map_or(Ok(()), |left| {
            Err(Error::Locked(format!("{} holds the role through {}; change it there", left.whom(), left.place)))
        })
    }

    fn subjects(&self) -> impl Iterator<Item = Subject> {
        self.users.iter().cloned().map(Subject::User).chain(self.groups.iter().cloned().map(Subject::Group))
    }

    /// Of several, the last to end.
    fn assignment<'a>(&self, api: &'a Api, role: &str, wanted: &Subject) -> Option<&'a policy::Assignment> {
        let definition = api.gate.policy.definition();
        let is_named = |subject: &Subject| match (wanted, subject) {
            (Subject::User(name), Subject::User(own)) | (Subject::Group(name), Subject::Group(own)) => {
                own == name || (definition.loose_names && own.eq_ignore_ascii_case(name))
            }
            (Subject::User(name), Subject::Everyone) => name == "*",
            _ => false,
        };
        let of_role = definition.assignments.iter().filter(|one| one.role == role && one.from == self.from);
        of_role.filter(|one| is_named(&one.subject)).max_by_key(|one| one.end())
    }

    fn change(&self, table: &mut Fields, adds: bool) {
        for (key, names) in [("users", &self.users), ("groups", &self.groups)] {
            let before = list(table.get(key));
            let mut after = before.clone();
            for name in names.iter().map(|name| json!(name)) {
                match adds {
                    true => after.extend(Some(name).filter(|name| !after.contains(name))),
                    false => after.retain(|other| *other != name),
                }
            }
            match after {
                after if after == before => {}
                after if after.is_empty() => drop(table.remove(key)),
                after => drop(table.insert(key.into(), after.into())),
            }
        }
    }
}

/// A caller who has this user or group name, and nothing else.
pub(super) fn named_caller(api: &Api, from: Option<&String>, subject: &Subject) -> Option<Caller> {
    let anyone = placeholder_caller(api, from.or(api.sources.own.first())?);
    match subject.clone() {
        Subject::User(user) => Some(Caller { user, ..anyone }),
        Subject::Group(name) => Some(Caller { groups: vec![name], ..anyone }),
        _ => None,
    }
}

/// Where a list is expected, one value will do.
fn list(value: Option<&Value>) -> Vec<Value> {
    value.map(|value| value.as_array().cloned().unwrap_or_else(|| vec![value.clone()])).unwrap_or_default()
}
