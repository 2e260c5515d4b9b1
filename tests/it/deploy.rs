//! The files in `deploy` that are for one host. `.ci/release-check` runs the package, and `real_kubernetes` has the others.

use serde_json::{Value, json};

use crate::support::real::{Stack, free_port};
use crate::support::{Gateway, Mock, Project};

/// Moves the listeners to free ports of loopback, and the files into the project.
fn moved(config: &str) -> String {
    let ports = ["0.0.0.0:8080", "127.0.0.1:8080", "127.0.0.1:8090"];
    let config = ports.iter().fold(config.to_owned(), |config, usual| config.replace(usual, "127.0.0.1:0"));
    config.replace("/var/lib/scopegate/", "").replace("/var/log/scopegate/", "")
}

#[test]
fn the_files_name_this_release() {
    let yaml = |text| serde_saphyr::from_str::<Value>(text).unwrap();
    let version = env!("CARGO_PKG_VERSION");
    let chart = yaml(include_str!("../../deploy/helm/scopegate/Chart.yaml"));
    assert_eq!([&chart["version"], &chart["appVersion"]], [version; 2]);
    assert_eq!(yaml(include_str!("../../deploy/sidecar/kustomization.yaml"))["images"][0]["newTag"], version);
    assert!(include_str!("../../deploy/Dockerfile").contains(concat!("FROM rust:", env!("CARGO_PKG_RUST_VERSION"))));
}

#[test]
fn the_config_for_systemd_serves() {
    let upstream = Mock::start();
    let config = include_str!("../../deploy/systemd/scopegate.toml").replace("http://127.0.0.1:9090", &upstream.url);
    let project = Project::new(&moved(&config));
    project.run(&["check", "--strict"]).ok();
    let gateway = Gateway::start(project);
    let key = gateway.key("--user jdoe --role viewer");
    let labels = || gateway.call("GET /api/v1/labels");
    assert_eq!([labels().status(), labels().bearer(&key).status()], [401, 200]);
    assert_eq!(upstream.lines(), ["GET /api/v1/labels"]);
}

#[test]
#[ignore = "needs tests/real/install-alerta.sh"]
fn the_two_configs_for_compose_fit_together_on_a_real_alerta() {
    let folder = Project::empty();
    folder.write("alertad.conf", include_str!("../../deploy/compose/alertad.conf"));
    let alerta =
        Stack::start("alerta", folder, &[free_port().to_string(), free_port().to_string(), "alertad.conf".into()]);
    let config = moved(include_str!("../../deploy/compose/gateway/scopegate.toml"));
    let project = Project::new(&config.replace("http://alerta:8080/api", &alerta.value("URL")));
    let gateway = Gateway::start_with(project, &[("ALERTA_SECRET_KEY", &alerta.value("SECRET_KEY"))]);

    let (admin, team) = (gateway.key("--user root --role admin"), gateway.key("--user jdoe --role web-team"));
    let send = |key: &str, service: &str| {
        let alert = json!({ "resource": service, "event": "Down", "environment": "Production", "service": [service] });
        gateway.call("POST /alert").bearer(key).json(&alert).status()
    };
    assert_eq!([send(&team, "Web"), send(&team, "Mail"), send(&admin, "Mail")], [201, 403, 201]);
    assert_eq!(
        [&team, &admin].map(|key| gateway.call("GET /alerts").bearer(key).send().json()["total"].take()),
        [1, 2]
    );
}
