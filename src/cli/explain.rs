//! `explain`: the verdict on one request, or on a stream of questions, and the rules behind it.

use std::io::{self, BufRead, BufReader, BufWriter, Read, Write};

use serde_json::json;

use super::output::{self, plain};
use super::{Failure, Global, Outcome, token};
use crate::admin::manage;
use crate::admin::review::{Credentials, Identity, Question, RequestLine, is_target, typed_list};
use crate::config::Config;
use crate::engine::caller::KEYS;
use crate::source::{closest, split_bom};

const MAX_LINE_BYTES: u64 = 1 << 20;

#[derive(Debug, clap::Args)]
pub(super) struct Explain {
    #[command(flatten)]
    caller: CallerArgs,
    #[command(flatten)]
    subject: SubjectArgs,
    /// The attributes of an object, as JSON, to judge against the caller's restrictions
    #[arg(long, value_name = "JSON")]
    object: Option<String>,
    /// Read questions from standard input and write answers, both as JSON lines
    #[arg(long, conflicts_with_all = ["CallerArgs", "method", "permission", "object"])]
    batch: bool,
    /// Read a token or key from standard input, and show what the gateway makes of it
    #[arg(long, conflicts_with_all = ["CallerArgs", "batch"])]
    token: bool,
    /// Ask about a request in the audit trail, by its id. The id alone will do too
    #[arg(long, value_name = "ID", conflicts_with_all = ["CallerArgs", "SubjectArgs", "object", "batch", "token"])]
    record: Option<String>,
}

/// Who asks. With none of these, a caller with no credential.
#[derive(Debug, Default, PartialEq, clap::Args)]
pub(super) struct CallerArgs {
    /// The caller's user name
    #[arg(long)]
    user: Option<String>,
    /// A group of the caller (repeatable)
    #[arg(long = "group", value_name = "GROUP")]
    groups: Vec<String>,
    /// A role that the credential lists (repeatable)
    #[arg(long = "role", value_name = "ROLE")]
    roles: Vec<String>,
    /// A scope of the credential (repeatable)
    #[arg(long = "scope", value_name = "SCOPE")]
    scopes: Vec<String>,
    /// The caller's mail address
    #[arg(long)]
    email: Option<String>,
    /// The token's claims, as JSON. Given alone, they are read as its issuer's `claims` say
    #[arg(long, value_name = "JSON")]
    claims: Option<String>,
    /// What authenticates the caller: an issuer's name, `keys` or `upstream` [default: the API's first issuer]
    #[arg(long)]
    source: Option<String>,
    /// Take the caller from the API key with this id
    #[arg(long, value_name = "ID", conflicts_with_all = ["user", "groups", "roles", "scopes", "email", "claims", "source"])]
    key: Option<String>,
    /// Start from this person's last sighting. Groups, roles, scopes and claims are added to it
    #[arg(long, value_name = "USER", conflicts_with_all = ["user", "email", "key"])]
    seen: Option<String>,
}

/// What is asked.
#[derive(Debug, clap::Args)]
pub(super) struct SubjectArgs {
    /// The request's method [default: GET]
    method: Option<String>,
    /// The request's path, or a full URL, whose host and prefix choose the API
    path: Option<String>,
    /// Ask about a permission instead of a request
    #[arg(long, conflicts_with = "method")]
    permission: Option<String>,
    /// The resource on which the permission is asked
    #[arg(long, requires = "permission")]
    resource: Option<String>,
    /// The resource's owner, where its name does not give it
    #[arg(long, requires = "resource")]
    parent: Option<String>,
    /// The API, where there are several
    #[arg(long)]
    api: Option<String>,
    /// The request's host, where that chooses the API
    #[arg(long)]
    host: Option<String>,
    /// What the client puts into the API's tenant header
    #[arg(long)]
    tenant: Option<String>,
}

impl Explain {
    pub(super) fn run(self, global: &Global) -> Outcome {
        if let Some(id) = self.record_id() {
            return super::audit::explain(global, id);
        }
        let is_method = |word: &String| word.len() <= 16 && word.bytes().all(|byte| byte.is_ascii_alphabetic());

        if self.token && !self.subject.method.iter().all(is_method) {
            return Err(Failure::Usage(token::NOT_AN_ARGUMENT.into()));
        }
        let object = self.object.as_deref().map(|json| object("--object", json)).transpose()?;
        let question = Question { object, ..self.subject.into_question()? };
        let is_asked = question.request.is_some() || question.permission.is_some() || question.object.is_some();
        if self.token {
            return token::explain(global, &question, is_asked);
        }
        let config = global.review()?;
        let credentials = Credentials::or_unreadable(manage::key_store(&config));
        if self.batch {
            return batch(&config, &credentials, question.api.as_deref());
        }
        let question = Question { caller: self.caller.identity(&config)?, ..question };
        if !is_asked {
            return Err(Failure::Usage(
                "give a METHOD and a PATH, or `--permission`, `--object`, `--token` or `--batch`".into(),
            ));
        }
        let answer = question.answer(&config, &credentials).map_err(Failure::Usage)?;
        print_notes(&question, &config, &credentials);
        if global.json {
            output::json(&answer)?
        } else {
            write!(io::stdout(), "{answer}")?
        }
        Ok(answer.is_allowed())
    }
}

impl Explain {
    /// A bare id counts only where nothing else is asked.
    fn record_id(&self) -> Option<&String> {
        let is_alone =
            self.subject.path.is_none() && !self.token && self.object.is_none() && self.caller == CallerArgs::default();
        let bare = self.subject.method.as_ref().filter(|word| is_alone && uuid::Uuid::try_parse(word).is_ok());
        self.record.as_ref().or(bare)
    }
}

impl SubjectArgs {
    pub(super) fn into_question(self) -> Result<Question, Failure> {
        let Self { method, path, permission, resource, parent, api, host, tenant } = self;
        let request = match (method, path) {
            (Some(method), Some(path)) => Some(format!("{method} {path}")),
            // It is not repeated, since it may be a token.
            (Some(word), None) if !is_target(&word) && !word.contains(' ') => {
                return Err(Failure::Usage("give a METHOD and a PATH or a URL, as in `GET /alerts`".into()));
            }
            (line, _) => line,
        };
        request.as_deref().map(RequestLine::typed).transpose().map_err(Failure::Usage)?;
        Ok(Question { api, host, tenant, request, permission, resource, parent, ..Question::default() })
    }
}

impl CallerArgs {
    pub(super) fn identity(self, config: &Config) -> Result<Option<Identity>, Failure> {
        if let Some(id) = &self.key {
            let key = super::key::find(config, id)?;
            if !key.works_at(jiff::Timestamp::now()) {
                return Err(Failure::Failed(format!("the key `{id}` is revoked or has expired, so it gets 401")));
            }
            return Ok(Some(Identity {
                source: Some(KEYS.into()),
                key: Some(key.id),
                confine: key.confine.map(|filter| filter.to_string()),
                user: key.user,
                groups: Some(key.groups),
                roles: Some(key.roles),
                scopes: key.scopes,
                ..Identity::default()
            }));
        }
        let Self { user, groups, roles, scopes, email, claims, source, seen, .. } = self;
        let is_someone = [&user, &email, &claims, &source, &seen].iter().any(|text| text.is_some())
            || groups.len() + roles.len() + scopes.len() > 0;
        let claims = claims.map(|json| object("--claims", &json)).transpose()?.unwrap_or_default();
        let identity = is_someone.then(|| Identity {
            seen,
            source,
            user: user.unwrap_or_default(),
            email,
            groups: typed_list(groups),
            roles: typed_list(roles),
            scopes,
            claims,
            ..Identity::default()
        });
        identity.map(|one| Credentials::default().with_sightings(one, config)).transpose().map_err(Failure::Usage)
    }
}

/// Says on standard error where the question is probably not the one that was meant.
fn print_notes(question: &Question, config: &Config, credentials: &Credentials) {
    let Ok(Some(api)) = question.api(config) else { return };
    let policy = &api.gate.policy;
    let note = |what: &str, wrong: &str, known: Vec<&str>| {
        if !known.is_empty() && !known.contains(&wrong) {
            let hint = closest(wrong, known).map(|meant| format!("; did you mean `{meant}`?")).unwrap_or_default();
            eprintln!("note: this API has no {what} `{}`{}", plain(wrong), plain(&hint));
        }
    };
    let (definition, caller) = (policy.definition(), question.caller.as_ref());
    for role in caller.iter().flat_map(|caller| &caller.roles).flatten() {
        note("role", role, definition.roles.iter().map(|role| role.name.as_str()).collect());
    }
    question.permission.iter().for_each(|name| note("permission", policy.current_name(name), policy.known().collect()));
    if definition.resources.rules.is_empty() {
        let listed = definition.resources.parents.iter().flat_map(|(child, parent)| [child.as_str(), parent.as_str()]);
        question.resource.iter().for_each(|name| note("listed resource", name, listed.clone().collect()));
    }
    let by_name = caller.filter(|caller| caller.source.is_none());
    if let Some(Identity { user, groups: None, seen: None, .. }) = by_name {
        let seen = credentials.with_sightings(Identity { seen: Some(user.clone()), ..Identity::default() }, config);
        if seen.is_ok_and(|seen| seen.last_seen(api).is_some()) {
            eprintln!("note: this leaves out the user's groups and claims; for those last seen, ask with `--seen`");
        }
    }
    for key in by_name.into_iter().flat_map(|caller| credentials.keys_of(&caller.user, api)).take(3) {
        eprintln!("note: this user has a key, which may have rights of its own; ask about it with `--key {}`", key.id);
    }
}

fn object(flag: &str, json: &str) -> Result<serde_json::Map<String, serde_json::Value>, Failure> {
    serde_json::from_str(json).map_err(|error| Failure::Usage(format!("`{flag}` is not a JSON object: {error}")))
}

/// Each line gets one answer, so the two files stay in step. A line that is no question is denied, and fails the run.
fn batch(config: &Config, credentials: &Credentials, api: Option<&str>) -> Outcome {
    let (mut input, mut out) = (BufReader::new(io::stdin()), BufWriter::new(io::stdout().lock()));
    let (mut line, mut all_good) = (Vec::new(), true);
    for number in 1.. {
        line.clear();
        // Answers go out before each wait for input, so that a program can ask one question at a time.
        if input.buffer().is_empty() {
            out.flush()?;
        }
        let length = input.by_ref().take(MAX_LINE_BYTES).read_until(b'\n', &mut line)?;
        let text = split_bom(&line).1.trim_ascii();
        let question = match length as u64 {
            0 => break,
            MAX_LINE_BYTES if !line.ends_with(b"\n") => {
                input.skip_until(b'\n').map(|_| Err("the line is longer than 1 MiB".into()))?
            }
            _ if text.is_empty() => continue,
            _ if !text.starts_with(b"{") => Err("a question is a JSON object".into()),
            _ => serde_json::from_slice::<Question>(text).map_err(|error| error.to_string()),
        };
        let answer = question.and_then(|question| {
            Question { api: question.api.or(api.map(String::from)), ..question }.answer(config, credentials)
        });
        all_good &= answer.is_ok();
        match answer {
            Ok(answer) => serde_json::to_writer(&mut out, &answer),
            Err(cause) => serde_json::to_writer(
                &mut out,
                &json!({ "decision": "deny", "reason": format!("line {number}: {cause}"), "error": true }),
            ),
        }
        .map_err(io::Error::from)?;
        out.write_all(b"\n")?;
    }
    out.flush()?;
    Ok(all_good)
}
