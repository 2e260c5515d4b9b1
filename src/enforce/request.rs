//! A request on its way to the upstream, while it can still be read and changed.

use std::time::Duration;

use bytes::Bytes;
use http::header::{ACCEPT_ENCODING, CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_TYPE, EXPECT};
use http::{Extensions, HeaderMap, HeaderValue, Method, Uri};
use hyper::body::Body;
use serde_json::Value;

use super::{FORM, Input, InspectError, Malformed, Result, json};
use crate::identity::{AuthError, Credential, CredentialExtractor, Presented};
use crate::upstream::method_parameter::{self, Scanner};
use crate::upstream::{NoRoom, Quota, RequestBody, Reservation, drop_hop_by_hop};

/// For a client to send a body that is inspected.
const BODY_TIMEOUT: Duration = Duration::from_secs(30);

/// A form up to this size is read first, so that the upstream hears nothing of one that is refused.
const SMALL_FORM_BYTES: usize = 64 << 10;

#[derive(Debug)]
pub(crate) struct UpstreamRequest {
    /// The client's headers, less its credentials.
    pub(crate) headers: HeaderMap,
    /// The caller's credential, for a handler that hands it back at a login.
    pub(crate) credential: Option<Credential>,
    /// The request's id, for product code that needs a name which no other request has.
    pub(crate) id: HeaderValue,
    /// The scheme and host at which the client reached the gateway. It is set on an API with a `route_parameter`, which
    /// is a script that writes its own address into its pages.
    pub(crate) public_origin: Option<(HeaderValue, HeaderValue)>,
    /// What product code keeps between its steps.
    pub(crate) extensions: Extensions,
    /// The most that is read of a body.
    pub(crate) max_body: usize,
    pub(crate) quota: Quota,
    /// For the body as a [`Value`], which steps hold while they wait for look-ups.
    parsed: Reservation,
    /// Only says how to read the body. The upstream gets the permit's.
    pub(crate) method: Method,
    /// The query is not the one that the client sent, as in a record that was redacted, so no step may read it.
    pub(crate) is_query_unknown: bool,
    /// A step looked for parameters in a body that is not at hand, and went on without them.
    pub(super) has_skipped_body: bool,
    /// Parameters that stand in the query as well as in a form, since a server may read only one of the two.
    pub(super) pinned: Vec<String>,
    /// Whether the query is by now only a copy of some of the form.
    pub(super) query_is_copy: bool,
    uri: Uri,
    /// Takes the place of the query in `uri`.
    query: Option<Option<String>>,
    /// `None` if it is not at hand, as in forward-auth or `explain`.
    body: Option<RequestBody>,
    /// The body as the client sent it, once it has been read.
    received: Option<Bytes>,
}

/// A request as it was before any step changed it.
#[derive(Clone)]
pub(crate) struct Original {
    headers: HeaderMap,
    query: Option<Option<String>>,
    has_body: bool,
}

/// The query and the body, where steps have replaced them.
#[derive(Clone, Default, PartialEq)]
pub(crate) struct Changes {
    query: Option<Option<String>>,
    body: Option<Bytes>,
}

impl UpstreamRequest {
    pub(crate) fn new(method: Method, uri: Uri, headers: HeaderMap, body: Option<RequestBody>) -> Self {
        Self {
            headers,
            credential: None,
            id: HeaderValue::from_static(""),
            public_origin: None,
            extensions: Extensions::new(),
            is_query_unknown: false,
            has_skipped_body: false,
            max_body: 0,
            quota: Quota::default(),
            parsed: Reservation::default(),
            method,
            pinned: Vec::new(),
            query_is_copy: false,
            uri,
            query: None,
            body,
            received: None,
        }
    }

    /// A request of which only the method, the path and the query are known. It is taken to have no body if its method is safe.
    pub(crate) fn described(method: &Method, target: &str) -> Self {
        let (path, query) = target.split_once('?').map_or((target, None), |(path, query)| (path, Some(query.into())));
        let (uri, body) = (path.parse().unwrap_or_default(), method.is_safe().then(RequestBody::default));
        Self { query: Some(query), ..Self::new(method.clone(), uri, HeaderMap::new(), body) }
    }

    /// The request as the client sent it, less its credentials. With no `original`, it has no headers.
    pub(crate) fn copy_as_sent(&self, original: Option<&Original>) -> Self {
        let Some(Original { headers, query, has_body }) = original.cloned() else {
            let (body, query) = (self.method.is_safe().then(RequestBody::default), self.query.clone());
            return Self { query, ..self.copy_with(HeaderMap::new(), body) };
        };
        let body = self.received.clone().map(RequestBody::Whole).or((!has_body).then(RequestBody::default));
        Self { query, received: self.received.clone(), ..self.copy_with(headers, body) }
    }

    /// For a request whose body is not still arriving.
    pub(crate) fn copy(&self) -> Self {
        self.copy_as_sent(Some(&Original { has_body: self.lacks_body() || self.has_body(), ..self.original() }))
    }

    /// A copy that shares no body with this one, to be authorized apart. It lacks a body that is still arriving, or is
    /// longer than `limit`.
    pub(crate) fn fork(&self, limit: usize) -> Self {
        let (query, pinned, public_origin) = (self.query.clone(), self.pinned.clone(), self.public_origin.clone());
        let body = (!self.lacks_body() && !self.has_body()).then(RequestBody::default);
        let query_is_copy = self.query_is_copy;
        let mut fork =
            Self { query, pinned, public_origin, query_is_copy, ..self.copy_with(self.headers.clone(), body) };
        match &self.body {
            Some(RequestBody::Whole(body)) if body.len() <= limit => fork.supply_body(body),
            _ => {}
        }
        fork
    }

    /// Gives a [fork](Self::fork) the body that it lacks.
    pub(crate) fn supply_body(&mut self, body: &[u8]) {
        if self.lacks_body() {
            let body = Bytes::copy_from_slice(body);
            (self.received, self.body) = (Some(body.clone()), Some(RequestBody::Whole(body)));
        }
    }

    /// The body as the client sent it, if a step has read it.
    pub(crate) fn body_as_received(&self) -> Option<&Bytes> {
        self.received.as_ref()
    }

    fn copy_with(&self, headers: HeaderMap, body: Option<RequestBody>) -> Self {
        let (credential, id, max_body) = (self.credential.clone(), self.id.clone(), self.max_body);
        Self { credential, id, max_body, ..Self::new(self.method.clone(), self.uri.clone(), headers, body) }
    }

    /// The path as the client spelled it.
    pub(crate) fn raw_path(&self) -> &str {
        self.uri.path()
    }

    pub(crate) fn has_skipped_body(&self) -> bool {
        self.has_skipped_body
    }

    pub(crate) fn query(&self) -> Option<&str> {
        self.query.as_ref().map_or(self.uri.query(), Option::as_deref)
    }

    pub(crate) fn set_query(&mut self, query: Option<String>) {
        self.query = Some(query.filter(|query| !query.is_empty()));
    }

    /// Takes every credential out of the headers and the query, and gives the one that counts.
    pub(crate) fn take_credential(&mut self, extractor: &CredentialExtractor) -> Result<Option<Credential>, AuthError> {
        let query = self.query.as_ref().map_or(self.uri.query(), Option::as_deref);
        let Presented { credential, changed_query } = extractor.take(&mut self.headers, query);
        if changed_query.is_some() {
            self.set_query(changed_query);
        }
        credential
    }

    pub(crate) fn lacks_body(&self) -> bool {
        self.body.is_none()
    }

    pub(crate) fn has_body(&self) -> bool {
        self.body.as_ref().is_some_and(|body| !body.is_end_stream())
    }

    pub(crate) fn original(&self) -> Original {
        Original { headers: self.headers.clone(), query: self.query.clone(), has_body: self.has_body() }
    }

    pub(crate) fn changes_since(&self, original: &Original) -> Changes {
        let query_before = original.query.as_ref().map_or(self.uri.query(), Option::as_deref);
        let body = match &self.body {
            Some(RequestBody::Whole(body)) if Some(body) != self.received.as_ref() => Some(body.clone()),
            _ => None,
        };
        Changes { query: self.query.clone().filter(|query| query.as_deref() != query_before), body }
    }

    /// Takes back whatever the steps have changed.
    pub(crate) fn restore(&mut self, original: &Original) {
        (self.headers, self.query) = (original.headers.clone(), original.query.clone());
        if let Some(received) = self.received.clone() {
            self.body = Some(RequestBody::Whole(received));
        }
    }

    /// The forwarder sees to a credential that came in a header.
    pub(crate) fn restore_credential_in_query(&mut self) {
        if self.credential.as_ref().is_some_and(|credential| credential.header().is_none()) {
            self.query = None;
        }
    }

    /// The body as the client sent it, unless it is longer than `limit`.
    pub(crate) async fn received(&mut self, limit: usize) -> Result<Option<Bytes>> {
        if matches!(self.body, Some(RequestBody::Empty)) {
            self.received = Some(Bytes::new());
        }
        if self.received.is_none() {
            let reading = self.body.as_mut().ok_or(InspectError::Needs(Input::Body))?.read_ahead(limit, self.quota);
            self.received = match tokio::time::timeout(BODY_TIMEOUT, reading).await {
                Ok(Ok(read)) => read,
                Ok(Err(ref error)) if let Some(cause) = error.downcast_ref::<NoRoom>() => return Err((*cause).into()),
                _ => return Err(Malformed::IncompleteBody.into()),
            };
        }
        Ok(self.received.clone().filter(|body| body.len() <= limit))
    }

    /// The whole body, up to the API's limit.
    pub(crate) async fn bytes(&mut self) -> Result<Bytes> {
        let body = self.body.as_mut().ok_or(InspectError::Needs(Input::Body))?;
        if let RequestBody::Whole(bytes) = body {
            return Ok(bytes.clone());
        }
        if body.size_hint().lower() > self.max_body as u64 {
            return Err(InspectError::TooLarge(self.max_body));
        }
        if self.headers.get_all(CONTENT_ENCODING).iter().any(|coding| coding != "identity") {
            return Err(InspectError::Unsupported("uncompressed"));
        }
        let bytes = self.received(self.max_body).await?.ok_or(InspectError::TooLarge(self.max_body))?;
        self.body = Some(RequestBody::Whole(bytes.clone()));
        Ok(bytes)
    }

    /// The body as JSON, or `null` if it is empty. Its bytes go on unchanged, and labelled so that no server reads
    /// them as a form or in another character set.
    pub(crate) async fn json(&mut self) -> Result<Value> {
        let bytes = self.bytes().await?;
        if bytes.is_empty() {
            return Ok(Value::Null);
        }
        self.parsed.cover(self.quota, json::parsed_size(&bytes)).await?;
        let value = json::strict(&bytes).map_err(|cause| match self.media_type() {
            Some(kind) if !kind.ends_with("json") => InspectError::Unsupported("JSON"),
            _ => Malformed::Json(cause).into(),
        })?;
        self.set_body("application/json", bytes);
        Ok(value)
    }

    /// Numbers beyond 64 bits lose digits here, so change a body only where that cannot matter.
    pub(crate) fn set_json(&mut self, value: &Value) {
        self.set_body("application/json", value.to_string().into());
    }

    pub(crate) fn set_body(&mut self, content_type: &'static str, bytes: Bytes) {
        self.headers.insert(CONTENT_TYPE, HeaderValue::from_static(content_type));
        self.headers.insert(CONTENT_LENGTH, bytes.len().into());
        self.headers.remove(CONTENT_ENCODING);
        if self.body.is_some() {
            self.body = Some(RequestBody::Whole(bytes));
        }
    }

    /// Refuses `_method`. A body that is still arriving is broken off where that comes.
    pub(crate) async fn refuse_method_parameter(&mut self) -> Result<()> {
        let refusal = || InspectError::from(Malformed::MethodParameter);
        if method_parameter::is_in_query(self.query()) {
            return Err(refusal());
        }
        if self.method != Method::POST || !self.has_body() {
            return Ok(());
        }
        // The upstream must be told the one type by which the body is read here.
        self.settle_headers();
        let kind = self.media_type().unwrap_or_default();
        let Some(scanner) = Scanner::of_body(&kind) else { return Ok(()) };
        let texts = |name| self.headers.get_all(name).iter().map(|value| String::from_utf8_lossy(value.as_bytes()));
        let [coding, whole_type] =
            [CONTENT_ENCODING, CONTENT_TYPE].map(|name| Vec::from_iter(texts(name)).join(",").to_ascii_lowercase());
        let charsets = whole_type
            .split(';')
            .filter_map(|part| part.trim().strip_prefix("charset")?.trim_start().strip_prefix('='));
        let is_wide = charsets
            .map(|name| name.trim_matches([' ', '"']))
            .any(|name| name.starts_with("utf") && !name.ends_with('8'));
        // No server undoes a coding of a body that has no type, such as a bare remote write's.
        let scanner = scanner.decoding(if kind.is_empty() { "" } else { coding.trim() }).filter(|_| !is_wide);
        let scanner = scanner.ok_or(InspectError::Unsupported(method_parameter::UNSEARCHABLE))?;
        let has_length = self.body.as_ref().is_some_and(|body| body.size_hint().exact().is_some());
        if (kind == FORM || kind.starts_with("multipart/")) && has_length && !self.headers.contains_key(EXPECT) {
            self.received(SMALL_FORM_BYTES).await?;
        }
        if self.body.as_mut().is_some_and(|body| body.scan(scanner)) { Err(refusal()) } else { Ok(()) }
    }

    /// Takes the headers and the body out, to be sent.
    pub(crate) fn take(&mut self) -> (HeaderMap, RequestBody) {
        self.parsed = Reservation::default();
        (std::mem::take(&mut self.headers), self.body.take().unwrap_or_default())
    }

    /// The `Content-Type` without its parameters, in lower case.
    pub(crate) fn media_type(&self) -> Option<String> {
        let whole = String::from_utf8_lossy(self.headers.get(CONTENT_TYPE)?.as_bytes());
        whole.split(';').next().map(|kind| kind.trim().to_ascii_lowercase())
    }

    /// From here on a client's `Connection` can no longer take away a header that inspection sets or relies on.
    pub(crate) fn settle_headers(&mut self) {
        drop_hop_by_hop(&mut self.headers);
        if let Some(first) = self.headers.get(CONTENT_TYPE).cloned() {
            self.headers.insert(CONTENT_TYPE, first);
        }
    }

    /// A part of a reply, or word that it has not changed, would tell of rows that are hidden.
    pub(crate) fn ask_for_plain_reply(&mut self) {
        self.headers.insert(ACCEPT_ENCODING, HeaderValue::from_static("identity"));
        for name in ["range", "if-range", "if-match", "if-none-match", "if-modified-since", "if-unmodified-since"] {
            self.headers.remove(name);
        }
    }
}
