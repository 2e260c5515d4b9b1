//! The metrics, and the files in `deploy/monitoring`, through `promtool` and Prometheus.

use std::collections::BTreeSet;
use std::path::Path;

use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};

use crate::observability::{dashboard_queries, with_every_metric};
use crate::support::real::{Server, free_port, program};
use crate::support::{Call, Project, Run, eventually};

fn promtool(args: &[&str], input: &str) -> Run {
    let mut command = program("prometheus", "promtool");
    command.args(args).current_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("deploy/monitoring"));
    Run::of(command, input)
}

#[test]
#[ignore = "needs tests/real/install-prometheus.sh"]
fn promtool_accepts_the_metrics() {
    let (gateway, _others) = with_every_metric();
    let page = gateway.admin("GET /metrics").send().body;
    promtool(&["check", "metrics"], &page).ok();
    assert_ne!(promtool(&["check", "metrics"], &page.replace("_total", "")).code, 0);
}

#[test]
#[ignore = "needs tests/real/install-prometheus.sh"]
fn every_rule_is_valid_and_passes_its_test() {
    promtool(&["check", "rules", "--lint-fatal", "rules.yaml"], "").ok();
    promtool(&["test", "rules", "rules.test.yaml"], "").ok();

    let alerts = |text: &'static str, lead| -> BTreeSet<_> {
        text.split(lead).skip(1).filter_map(|rest| rest.split(['"', '\n']).next()).collect()
    };
    assert_eq!(
        alerts(include_str!("../../deploy/monitoring/rules.yaml"), "- alert: "),
        alerts(include_str!("../../deploy/monitoring/rules.test.yaml"), "alertname=\"")
    );
}

#[test]
#[ignore = "needs tests/real/install-prometheus.sh"]
fn every_query_of_the_dashboard_finds_series_in_a_real_scrape() {
    let ((gateway, _others), port, folder) = (with_every_metric(), free_port(), Project::empty());
    let target = format!("static_configs: [{{ targets: ['127.0.0.1:{}'] }}]", gateway.admin_port());
    folder
        .write("prometheus.yml", format!("scrape_configs: [{{ job_name: scopegate, scrape_interval: 1s, {target} }}]"));
    let mut command = program("prometheus", "prometheus");
    command.args([
        "--config.file=prometheus.yml",
        "--storage.tsdb.path=data",
        &format!("--web.listen-address=127.0.0.1:{port}"),
    ]);
    let _prometheus = Server::start(command, folder, port);
    eventually("Prometheus is ready", || Call::new(port, "GET /-/ready").status() == 200);

    for query in dashboard_queries() {
        let filled = query.replace("$job", "scopegate").replace("$api", "a").replace("$__rate_interval", "1m");
        let line = format!("GET /api/v1/query?query={}", utf8_percent_encode(&filled, NON_ALPHANUMERIC));
        eventually(&query, || {
            let answer = Call::new(port, &line).send().json();
            !answer["data"]["result"].as_array().unwrap_or_else(|| panic!("{query}: {answer}")).is_empty()
        });
    }
}
