//! A form that is sent twice, by a double click or a reload, does its work once and gets the first answer again.

use std::collections::VecDeque;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use aws_lc_rs::digest::{Context, SHA256};
use bytes::Bytes;
use http::{Method, Response, StatusCode};

use super::{Fields, PageResult, Problem};
use crate::identity::random_text;
use crate::proxy::ConsoleRequest;
use crate::source::lock;

const TOKEN_FIELD: &str = "form_id";
const MAX_FORMS: usize = 1000;
/// An answer may be long, or show a new key. So few are kept, and not for long.
const MAX_ANSWERS: usize = 16;
const ANSWER_LIFETIME: Duration = Duration::from_secs(60);

/// Newest first.
static SENT: Mutex<VecDeque<Sent>> = Mutex::new(VecDeque::new());

struct Sent {
    digest: Vec<u8>,
    at: Instant,
    answer: Option<Response<Bytes>>,
}

/// Tells one showing of a form from the next.
pub(super) fn form_id() -> String {
    random_text().unwrap_or_default()
}

/// The console serves one request at a time, so the second of two waits for the first one's answer.
pub(super) fn once(request: &ConsoleRequest, serve: impl FnOnce() -> PageResult) -> PageResult {
    for (at, form) in lock(&SENT).iter_mut().enumerate() {
        form.answer.take_if(|_| at >= MAX_ANSWERS || form.at.elapsed() > ANSWER_LIFETIME);
    }
    if request.method != Method::POST || Fields::of_form(request).optional(TOKEN_FIELD).is_none() {
        return serve();
    }
    let digest = digest(request);
    if let Some(form) = lock(&SENT).iter().find(|form| form.digest == digest) {
        let message = "this form was sent before, and has done its work; nothing was done again";
        return form.answer.clone().ok_or_else(|| Problem(StatusCode::CONFLICT, message.into()));
    }
    let answer = serve()?;
    if answer.status().is_success() || answer.status().is_redirection() {
        let mut sent = lock(&SENT);
        sent.push_front(Sent { digest, at: Instant::now(), answer: Some(answer.clone()) });
        sent.truncate(MAX_FORMS);
    }
    Ok(answer)
}

/// Only the same credential gets an answer again.
fn digest(request: &ConsoleRequest) -> Vec<u8> {
    let who = request.caller.as_ref().map(|caller| (&caller.source, &caller.user, &caller.credential_id));
    let mut digest = Context::new(&SHA256);
    digest.update(format!("{:?}", (who, &request.route, &request.params, &request.query)).as_bytes());
    digest.update(&request.body);
    digest.finish().as_ref().to_vec()
}
