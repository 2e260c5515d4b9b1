//! `/metrics`, in Prometheus's text format. Every label's values come from the config or from a fixed list.

use std::fmt::{Display, Write};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use jiff::SignedDuration;

use crate::proxy::counters::{BUCKETS, Verdict};
use crate::proxy::state::State;

/// The label, and its days.
const EXPIRY_SPANS: [(&str, i64); 3] = [("1d", 1), ("7d", 7), ("30d", 30)];

/// The log begins before there is a [`State`].
static DROPPED_LOG_LINES: AtomicU64 = AtomicU64::new(0);

#[derive(Default)]
struct Page {
    text: String,
    family: &'static str,
}

impl State {
    pub(crate) fn count_dropped_log_line() {
        DROPPED_LOG_LINES.fetch_add(1, Relaxed);
    }
}

pub(crate) fn render(state: &State) -> String {
    let (config, reloads, mut page) = (state.config(), state.reloads(), Page::default());
    page.gauge("build_info", "The release.").sample(&[("version", env!("CARGO_PKG_VERSION"))], 1);
    page.gauge("ready", "Whether /readyz passes.").flag(state.unreadiness().is_none());
    requests(state, &mut page);
    page.gauge("api_enforced", "0 for an API in shadow mode.");
    config.apis.iter().for_each(|api| page.sample(&[("api", &api.gate.name)], u8::from(!api.is_shadow())));
    page.gauge("connections", "Open connections of clients.").sample(&[], state.connections.load(Relaxed));
    page.counter("connections_refused_total", "Connections past max_connections.")
        .sample(&[], state.refused_connections.load(Relaxed));
    page.counter("connections_evicted_total", "Connections that had not authenticated, and were closed to make room.")
        .sample(&[], state.unauthenticated.evicted.load(Relaxed));
    page.gauge("buffered_bytes", "What counts towards max_buffered.").sample(&[], crate::upstream::buffered_bytes());
    page.counter("log_lines_dropped_total", "Lines of the log that standard error did not take.")
        .sample(&[], DROPPED_LOG_LINES.load(Relaxed));

    page.gauge("policy_info", "The version of the policy in force.").sample(&[("version", &config.version)], 1);
    page.counter("reloads_total", "Loads of the config or the key file since the start.");
    page.sample(&[("result", "success")], reloads.succeeded);
    page.sample(&[("result", "failure")], reloads.failed);
    page.gauge("last_reload_successful", "Whether the files, as they now stand, are in force.")
        .flag(reloads.config_error.is_none() && reloads.keys_error.is_none());

    let key_sets = state.key_sets.health();
    page.gauge("key_set_up", "Whether there are keys to check the issuer's tokens with.");
    key_sets.iter().for_each(|keys| page.sample(&[("issuer", &keys.issuer)], u8::from(keys.age.is_some())));
    page.gauge("key_set_age_seconds", "The time since the issuer's keys were fetched.");
    key_sets
        .iter()
        .for_each(|keys| keys.age.iter().for_each(|age| page.sample(&[("issuer", &keys.issuer)], age.as_secs())));
    page.counter("key_set_fetch_failures_total", "Fetches of the issuer's keys that failed.");
    key_sets.iter().for_each(|keys| page.sample(&[("issuer", &keys.issuer)], keys.failures));

    let ((backlog, lost), sequence) = (state.trail.backlog_and_losses(), state.trail.head().map_or(0, |head| head.seq));
    page.gauge("audit_writable", "Whether audit records can be written.").flag(state.trail.is_writable());
    page.gauge("audit_backlog_bytes", "Audit records that wait to be written.").sample(&[], backlog);
    page.counter(
        "audit_records_lost_total",
        "Audit records that found no room, were deleted, or missed the collector.",
    )
    .sample(&[], lost);
    page.gauge("audit_sequence", "The number of the last record in the chain.").sample(&[], sequence);
    if config.audit.url.is_some() {
        page.gauge("audit_unforwarded_records", "Audit records that the collector has not taken yet.")
            .sample(&[], sequence.saturating_sub(state.forwarded.load(Relaxed)));
    }

    if config.tracing.is_some() {
        page.counter("spans_exported_total", "Spans that the receiver took.")
            .sample(&[], state.spans.exported.load(Relaxed));
        page.counter("spans_dropped_total", "Spans that found no room, or that the receiver did not take.")
            .sample(&[], state.spans.dropped.load(Relaxed));
    }

    page.gauge("certificate_expiry_timestamp_seconds", "When the listener's certificate chain expires.");
    for listener in &config.server.listeners {
        let expires = listener.tls.as_ref().and_then(|tls| tls.expires);
        expires.into_iter().for_each(|time| page.sample(&[("listener", listener.kind.name())], time));
    }
    page.gauge("api_keys_expiring", "API keys that work, have not been rotated, and expire within this time.");
    let spans = EXPIRY_SPANS.map(|(_, days)| SignedDuration::from_hours(24 * days));
    for ((within, _), count) in EXPIRY_SPANS.into_iter().zip(state.snapshot.load().keys.expiring_within(spans)) {
        page.sample(&[("within", within)], count);
    }
    if config.cluster.is_some() {
        page.gauge("cluster_up", "Whether the shared store answers.").flag(!state.cluster.is_unreachable());
        page.gauge("cluster_silence_seconds", "The time since the shared store was last heard.")
            .sample(&[], state.cluster.silence().as_secs());
    }
    page.text
}

fn requests(state: &State, page: &mut Page) {
    let mut totals = state.counters.totals();
    // A series that starts at zero shows its first increase.
    for api in &state.config().apis {
        let answers = &mut totals.entry(api.gate.name.clone()).or_default().answers;
        [(Verdict::Allow, 200), (Verdict::Deny, 401), (Verdict::Deny, 403)]
            .into_iter()
            .for_each(|kind| _ = answers.entry(kind).or_default());
    }
    page.counter("decisions_total", "Requests, by the decision and the status of their answer.");
    for (api, counts) in &totals {
        for ((verdict, status), count) in &counts.answers {
            page.sample(&[("api", api), ("decision", verdict.as_str()), ("status", &status.to_string())], count);
        }
    }
    page.begin("request_duration_seconds", "histogram", "The time to the head of the answer, the upstream's included.");
    for (api, counts) in &totals {
        let ends = BUCKETS.iter().map(|end| (*end as f64 / 1e6).to_string()).chain(["+Inf".into()]);
        let mut so_far = 0;
        for (end, count) in ends.zip(counts.latencies) {
            so_far += count;
            page.part("_bucket", &[("api", api), ("le", &end)], so_far);
        }
        page.part("_sum", &[("api", api)], counts.time.as_secs_f64());
        page.part("_count", &[("api", api)], so_far);
    }
}

impl Page {
    fn gauge(&mut self, name: &'static str, help: &str) -> &mut Self {
        self.begin(name, "gauge", help)
    }

    fn counter(&mut self, name: &'static str, help: &str) -> &mut Self {
        self.begin(name, "counter", help)
    }

    fn begin(&mut self, name: &'static str, kind: &str, help: &str) -> &mut Self {
        self.family = name;
        let _ = writeln!(self.text, "# HELP scopegate_{name} {help}\n# TYPE scopegate_{name} {kind}");
        self
    }

    fn flag(&mut self, is_set: bool) {
        self.sample(&[], u8::from(is_set));
    }

    fn sample(&mut self, labels: &[(&str, &str)], value: impl Display) {
        self.part("", labels, value);
    }

    fn part(&mut self, suffix: &str, labels: &[(&str, &str)], value: impl Display) {
        let escape = |text: &str| text.replace('\\', r"\\").replace('"', "\\\"").replace('\n', r"\n");
        let labels: Vec<_> = labels.iter().map(|(name, text)| format!("{name}=\"{}\"", escape(text))).collect();
        let labels = if labels.is_empty() { String::new() } else { format!("{{{}}}", labels.join(",")) };
        let _ = writeln!(self.text, "scopegate_{}{suffix}{labels} {value}", self.family);
    }
}
