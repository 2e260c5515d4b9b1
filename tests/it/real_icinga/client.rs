//! icinga2apic through the gateway, with a key of the gateway's as its password.

use serde_json::{Value, json};

use super::{Front, Icinga};
use crate::support::Run;
use crate::support::real::program;

/// Evaluates each line of its input with the client `c`, and prints the result or the error's body as JSON.
const DRIVER: &str = r#"
import json, sys, threading, time
from icinga2apic.client import Client
from icinga2apic.exceptions import Icinga2ApiRequestException

c = Client(sys.argv[1], "any-name", sys.argv[2])

def first_event(cause):
    events = []
    read = lambda: events.append(json.loads(next(c.events.subscribe(["CheckResult"], "q"))))
    threading.Thread(target=read, daemon=True).start()
    for _ in range(300):
        if events:
            return events[0]
        cause()
        time.sleep(0.1)

for line in sys.stdin:
    try:
        print(json.dumps(eval(line)))
    except Icinga2ApiRequestException as error:
        print(json.dumps(error.response))
"#;

pub(super) fn works_on_its_own_objects(icinga: &Icinga, front: &Front, own: &str, other: &str) {
    let key = front.gateway.key(&format!("--user {own}"));
    let run = |calls: &[&str]| -> Vec<Value> {
        let mut python = program("icinga2", "python");
        python.args(["-c", DRIVER, &format!("http://127.0.0.1:{}", front.gateway.port), &key]);
        let input = calls.join("\n").replace("OWN", own).replace("OTHER", other);
        let output = Run::of(python, &input).ok();
        assert!(!output.contains(other) && output.lines().count() == calls.len(), "{output}");
        output.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
    };
    let stored = |kind: &str| {
        let query = json!({ "filter": format!("host.name == \"{own}-1\"") });
        icinga.direct(&format!("GET /v1/objects/{kind}"), query)["results"].take()
    };

    let [hosts, services, event, status] = <[Value; 4]>::try_from(run(&[
        "c.objects.list('Host', attrs=['name'])",
        "c.objects.list('Service', filters='match(p, service.name)', filter_vars={'p': 'disk*'}, joins=True)",
        "first_event(lambda: c.actions.process_check_result('Host', 'OWN-1', 1, 'down'))",
        "c.status.list('IcingaApplication')",
    ]))
    .unwrap();
    let host = json!(format!("{own}-1"));
    assert_eq!([&hosts[0]["name"], &services[0]["joins"]["host"]["name"], &event["host"]], [&host; 3]);
    assert_eq!(services[0]["joins"].as_object().unwrap().len(), 1);
    assert_eq!(status["results"][0]["name"], "IcingaApplication");

    let changes = run(&[
        "c.actions.remove_comment('Host', filters='true')",
        "c.actions.remove_downtime('Service', filters='true')",
        "c.actions.remove_acknowledgement('Host', 'true')",
        "c.actions.acknowledge_problem('Host', 'host.state != HostUp', 'somebody', 'seen')",
        "c.actions.add_comment('Service', 'true', 'somebody', 'noted')",
        "c.actions.schedule_downtime('Service', 'true', 'somebody', 'work', 1, 4000000000, 60)",
        "c.actions.reschedule_check('Service', 'true')",
        "c.actions.send_custom_notification('Host', 'true', 'somebody', 'hello')",
        "c.actions.delay_notification('Host', 'true', 4000000000)",
        "c.objects.update('Host', 'OWN-1', {'attrs': {'enable_notifications': False}})",
    ]);
    for change in changes {
        assert_eq!(change["results"].as_array().map(Vec::len), Some(1), "{change}");
        assert_eq!(change["results"][0]["code"], 200, "{change}");
    }
    let attributes = &stored("hosts")[0]["attrs"];
    assert_eq!((&attributes["acknowledgement"], &attributes["enable_notifications"]), (&json!(1), &json!(false)));
    for kind in ["comments", "downtimes"] {
        let rows = stored(kind);
        assert!(
            rows[0].is_object() && rows.as_array().unwrap().iter().all(|row| row["attrs"]["author"] == own),
            "{rows}"
        );
    }

    let refusals = run(&[
        "c.objects.get('Host', 'OTHER-1')",
        "c.actions.process_check_result('Host', 'OTHER-1', 0, 'up')",
        "c.objects.update('Host', 'OTHER-1', {'attrs': {'enable_notifications': False}})",
        "c.objects.update('Host', 'OWN-1', {'attrs': {'vars.team': 'moved'}})",
        "c.objects.delete('Host', 'OWN-1')",
        "c.objects.list('ApiUser')",
    ]);
    assert_eq!(refusals.iter().map(|body| &body["error"]).collect::<Vec<_>>(), [404, 404, 404, 403, 403, 403]);
}
