//! A record as it is read back. Fields that a later release adds are ignored.

use std::borrow::Cow;

use jiff::Timestamp;
use serde::Deserialize;
use serde_json::value::RawValue;

#[derive(Debug, Deserialize)]
pub(crate) struct Stored<'a> {
    #[serde(borrow)]
    pub(crate) id: Cow<'a, str>,
    #[serde(rename = "@timestamp")]
    pub(crate) time: Timestamp,
    #[serde(borrow)]
    pub(crate) event: Cow<'a, str>,
    #[serde(borrow, default)]
    pub(crate) message: Cow<'a, str>,
    #[serde(default)]
    pub(crate) user: Named,
    #[serde(default)]
    pub(crate) resource: Named,
    #[serde(borrow, default)]
    pub(crate) request: Request<'a>,
    #[serde(borrow, default)]
    pub(crate) extra: Extra<'a>,
}

#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub(crate) struct Named {
    pub(crate) id: Option<String>,
    #[serde(rename = "type")]
    pub(crate) kind: Option<String>,
}

#[derive(Debug, Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub(crate) struct Request<'a> {
    #[serde(borrow)]
    pub(crate) endpoint: Cow<'a, str>,
    #[serde(borrow)]
    pub(crate) method: Cow<'a, str>,
    #[serde(borrow)]
    pub(crate) url: Cow<'a, str>,
    #[serde(borrow)]
    data: Option<&'a RawValue>,
    #[serde(borrow)]
    pub(crate) ip_address: Cow<'a, str>,
}

#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub(crate) struct Extra<'a> {
    #[serde(borrow)]
    pub(crate) decision: Cow<'a, str>,
    /// The denial was not enforced.
    pub(crate) shadow: bool,
    /// A forward-auth check, so the upstream's answer is unknown.
    pub(crate) forward_auth: bool,
    #[serde(borrow)]
    pub(crate) reason: Cow<'a, str>,
    pub(crate) api: Option<String>,
    pub(crate) permission: Option<String>,
    /// All that the route needs, where they are several.
    pub(crate) permissions: Vec<String>,
    #[serde(borrow)]
    pub(crate) trace_id: Cow<'a, str>,
    pub(crate) status: Option<u16>,
    #[serde(borrow)]
    pub(crate) request_id: Cow<'a, str>,
    #[serde(borrow)]
    pub(crate) policy: Cow<'a, str>,
    #[serde(borrow)]
    pub(crate) caller: Option<&'a RawValue>,
    #[serde(borrow)]
    pub(crate) findings: Option<&'a RawValue>,
    pub(crate) restriction: Option<String>,
    pub(crate) tenants: Vec<String>,
    /// What the client put into the tenant header.
    pub(crate) requested_tenants: Option<String>,
    /// The value of the parameter that named the route.
    pub(crate) selector: Option<String>,
    /// The fields of a bulk change's body that chose its objects.
    #[serde(borrow)]
    pub(crate) filter: Option<&'a RawValue>,
    /// What a bulk change touched.
    pub(crate) ids: Vec<String>,
    /// What refused the request, where that was not the policy's verdict on it.
    #[serde(borrow)]
    pub(crate) stage: Cow<'a, str>,
    /// The record follows a `request-allowed` of the same request.
    pub(crate) outcome: bool,
    /// The record stands for `count` requests.
    pub(crate) summary: bool,
    pub(crate) count: u64,
    /// The user's name was only tried.
    pub(crate) unverified: bool,
    /// The request's key, where the record has no `caller`.
    key_id: Option<String>,
}

impl<'a> Stored<'a> {
    pub(crate) fn parse(line: &'a [u8]) -> Option<Self> {
        serde_json::from_str(str::from_utf8(line).ok().filter(|line| line.starts_with('{'))?).ok()
    }

    /// The request's host, and its path with the query.
    pub(crate) fn host_and_target(&self) -> (&str, &str) {
        let url = &*self.request.url;
        let rest = if url.starts_with('/') { url } else { url.split_once("://").map_or("", |(_, rest)| rest) };
        rest.split_at(rest.find('/').unwrap_or(rest.len()))
    }

    pub(crate) fn verified_user(&self) -> Option<&str> {
        self.user.id.as_deref().filter(|_| !self.extra.unverified)
    }

    /// The id of the key that the request came with.
    pub(crate) fn key(&self) -> Option<String> {
        #[derive(Deserialize)]
        struct Caller {
            key: Option<String>,
        }
        self.extra.key_id.clone().or_else(|| serde_json::from_str::<Caller>(self.extra.caller?.get()).ok()?.key)
    }

    /// The id of the key that was made, changed or revoked.
    pub(crate) fn changed_key(&self) -> Option<&str> {
        self.resource.id.as_deref().filter(|_| self.resource.kind.as_deref() == Some("apikey"))
    }

    /// What was recorded of the body. Few readers need it, so it is decoded only here.
    pub(crate) fn data(&self) -> String {
        self.request.data.and_then(|data| serde_json::from_str(data.get()).ok()).unwrap_or_default()
    }

    /// How many requests the record adds to a count: none if an earlier record is of the same request.
    pub(crate) fn requests(&self) -> u64 {
        let extra = &self.extra;
        match extra.summary {
            true => extra.count,
            false => u64::from(!extra.decision.is_empty() && !extra.outcome && extra.stage != "stream"),
        }
    }

    /// `allow`, `deny`, `shadow` for a denial that was not enforced, or nothing for the gateway's own events.
    pub(crate) fn verdict(&self) -> &str {
        if self.extra.shadow { "shadow" } else { &self.extra.decision }
    }
}
