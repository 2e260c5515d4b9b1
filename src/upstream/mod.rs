//! Talking to other servers: the API behind the gateway, identity providers and audit collectors.

mod api;
mod body;
mod buffer;
mod client;
mod endpoint;
pub(crate) mod headers;
pub(crate) mod method_parameter;
mod tls;

pub(crate) use api::{Login, OnBehalf, SignIn, Signing, Upstream};
pub(crate) use body::{BoxError, RequestBody, Upload};
pub(crate) use buffer::{Buffer, NoRoom, Quota, Reservation, buffered_bytes};
pub(crate) use client::{Client, KeptHost, Reply, UpstreamError};
pub(crate) use endpoint::Endpoint;
pub(crate) use headers::{
    NEVER_FORWARDED, OWN_COOKIES, X_FORWARDED_FOR, X_REQUEST_ID, drop_cookies, drop_hop_by_hop, has_plain_coding,
    identity, is_withheld, listed_in_connection, same_header, wants_websocket,
};
pub(crate) use tls::{Trust, certificates, crypto, speaks_tls};
