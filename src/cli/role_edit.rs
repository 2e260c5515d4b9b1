//! `role set`, `remove`, `assign` and `unassign`.

use std::io::{self, Write};

use serde_json::{Map, Value, json};

use super::{Failure, Global, diff, output};
use crate::admin::manage::{Author, Edit, Holders, edit_role};

#[derive(Debug, clap::Subcommand)]
pub(super) enum RoleEdit {
    /// Make a role, or change the given parts of one. A list that is given replaces the role's own
    Set {
        #[command(flatten)]
        target: Target,
        #[command(flatten)]
        fields: Box<RoleFields>,
    },
    /// Remove a role
    Remove {
        #[command(flatten)]
        target: Target,
    },
    /// Give a role to users or groups, for good or for a time. Assigning again changes the end
    Assign {
        #[command(flatten)]
        assignment: Assignment,
        /// End the assignment after this long, such as `4h` or `7d`
        #[arg(long = "for", value_name = "DURATION", conflicts_with = "until")]
        length: Option<String>,
        /// End it at this time, which has an offset, as in `2030-01-31T18:00:00Z`
        #[arg(long, value_name = "TIME")]
        until: Option<String>,
    },
    /// Take a role from users or groups
    Unassign(Assignment),
}

#[derive(Debug, clap::Args)]
pub(super) struct Target {
    /// The role's name
    name: String,
    /// The API, where there are several
    #[arg(long)]
    api: Option<String>,
    /// Show who would gain and lose what, and change nothing
    #[arg(long)]
    dry_run: bool,
}

#[derive(Debug, clap::Args)]
pub(super) struct RoleFields {
    /// A permission that the role grants (repeatable)
    #[arg(long, value_name = "PERMISSION")]
    grant: Vec<String>,
    /// A resource to which these grants are limited (repeatable)
    #[arg(long, value_name = "RESOURCE", requires = "grant")]
    on: Vec<String>,
    /// A permission that the role refuses, whatever else grants it (repeatable)
    #[arg(long, value_name = "PERMISSION")]
    refuse: Vec<String>,
    /// A user who holds the role (repeatable)
    #[arg(long)]
    user: Vec<String>,
    /// A group that holds the role (repeatable)
    #[arg(long)]
    group: Vec<String>,
    /// The role whose rights this one includes
    #[arg(long, value_name = "ROLE")]
    parent: Option<String>,
    /// A filter that binds the role's grants
    #[arg(long, value_name = "FILTER")]
    restrict: Option<String>,
    /// A tenant in which the role's grants hold, or `*` for any (repeatable)
    #[arg(long)]
    tenant: Vec<String>,
    /// A filter that binds all that a holder does
    #[arg(long, value_name = "FILTER")]
    confine: Option<String>,
    /// The most requests of one holder, such as `100/s`
    #[arg(long)]
    rate: Option<String>,
    /// The most requests that one holder may have open
    #[arg(long, value_name = "COUNT")]
    max_in_flight: Option<u32>,
    /// What the role is for
    #[arg(long, value_name = "TEXT")]
    description: Option<String>,
    /// A key to take out of the role, such as `restrict` (repeatable)
    #[arg(long, value_name = "KEY")]
    unset: Vec<String>,
}

#[derive(Debug, clap::Args)]
pub(super) struct Assignment {
    #[command(flatten)]
    target: Target,
    /// A user (repeatable)
    #[arg(long, required_unless_present = "group")]
    user: Vec<String>,
    /// A group (repeatable)
    #[arg(long)]
    group: Vec<String>,
    /// The source of identities whose names these are, if not the API's own
    #[arg(long, value_name = "SOURCE")]
    from: Option<String>,
}

impl RoleEdit {
    pub(super) fn run(self, global: &Global) -> Result<(), Failure> {
        let (Target { name, api, dry_run }, edit) = match self {
            Self::Set { target, fields } => (target, Edit::Set(fields.into_fields()?)),
            Self::Remove { target } => (target, Edit::Remove),
            Self::Assign { assignment: Assignment { target, user, group, from }, length, until } => {
                let until = Holders::end(length.as_deref(), until.as_deref()).map_err(Failure::Usage)?;
                (target, Edit::Assign(Holders { users: user, groups: group, from, until }))
            }
            Self::Unassign(Assignment { target, user, group, from }) => {
                (target, Edit::Unassign(Holders { users: user, groups: group, from, until: None }))
            }
        };
        let edited = edit_role(&global.config, (api.as_deref(), &name), &edit, None, !dry_run, Author::Operator)?;
        output::warn(&Vec::from_iter(edited.warnings.iter().chain(&edited.lockout).cloned()));
        if global.json {
            return Ok(output::json(&edited)?);
        }
        diff::print(&edited.differences)?;
        let outcome = match (edited.changed, dry_run) {
            (false, _) => "is left as it was, since it says this already",
            (true, true) => "is not changed, since this is a dry run",
            (true, false) => "is changed",
        };
        Ok(writeln!(io::stdout(), "{} {outcome}", global.config.display())?)
    }
}

impl RoleFields {
    fn into_fields(self) -> Result<Map<String, Value>, Failure> {
        let Self {
            grant,
            on,
            refuse,
            user,
            group,
            parent,
            restrict,
            tenant,
            confine,
            rate,
            max_in_flight,
            description,
            unset,
        } = self;
        let listed = [&grant, &on, &refuse, &user, &group, &tenant].into_iter().flatten();
        // An unset shell variable must not lift a limit.
        if listed.chain([&parent, &restrict, &confine].into_iter().flatten()).any(|text| text.trim().is_empty()) {
            return Err(Failure::Usage("a value cannot be empty; `--unset KEY` takes a part out".into()));
        }
        let list = |list: Vec<String>| (!list.is_empty()).then(|| json!(list));
        let grant = if on.is_empty() { list(grant) } else { Some(json!([{ "permissions": grant, "on": on }])) };
        let lists = [
            ("grant", grant),
            ("refuse", list(refuse)),
            ("users", list(user)),
            ("groups", list(group)),
            ("tenant", list(tenant)),
        ];
        let texts = [
            ("parent", parent),
            ("restrict", restrict),
            ("confine", confine),
            ("rate", rate),
            ("description", description),
        ];
        let set = lists.into_iter().chain(texts.map(|(key, text)| (key, text.map(Value::from))));
        let set = set.chain([("max_in_flight", max_in_flight.map(Value::from))]);
        let set = set.filter_map(|(key, value)| Some((key.to_owned(), value?)));
        let fields: Map<_, _> = unset.into_iter().map(|key| (key, Value::Null)).chain(set).collect();
        if fields.is_empty() {
            return Err(Failure::Usage("give a part to set, such as `--grant PERMISSION`".into()));
        }
        Ok(fields)
    }
}
