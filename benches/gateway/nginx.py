"""nginx: the upstream of every trial, the plain proxy, and the ingress that asks for a decision."""

import json

from contender import Running, Site
from credentials import key_set
from processes import LOOPBACK, Process, unused_port
from workload import SIGNING_KEY, prefix

REPLY = json.dumps({"text": "x" * 997})
FOREVER = "keepalive_requests 1000000000;"
# An inner block that sets any header inherits none, so each block has these.
REUSE = 'proxy_http_version 1.1; proxy_set_header Connection "";'
FORWARD = f'proxy_pass http://api; {REUSE} proxy_set_header Authorization "";'


def upstream(site: Site) -> list[str]:
    """The command of a server that answers anything with 1 KB, and serves the issuer's keys."""
    keys = f"location = /jwks.json {{ default_type application/json; return 200 '{key_set([SIGNING_KEY])}'; }}"
    return _command(site, site.upstream_port, "", f"location / {{ return 200 '{REPLY}'; }} {keys}")


def plain(site: Site) -> Running:
    """No check and no log."""
    return Running([_start(site, "", f"location / {{ {FORWARD} }}")], log=None)


def in_front_of(decider: Running, check_target: str, site: Site) -> Running:
    """In `check_target`, `$scope` is the scope that the route needs."""
    routes = "\n".join(
        f"location {prefix(route)} {{ set $scope {site.work.scope(route)}; auth_request /check; {FORWARD} }}"
        for route in range(site.work.routes)
    )
    check = f"""
        location = /check {{
            internal;
            proxy_pass http://decider{check_target}; {REUSE}
            proxy_pass_request_body off;
            proxy_set_header Content-Length "";
            proxy_set_header X-Original-URL $scheme://$http_host$request_uri;
            proxy_set_header X-Original-Method $request_method;
        }}"""
    ingress = _start(site, _pool("decider", decider.processes[0].port), routes + check)
    return Running([ingress, *decider.processes], decider.log)


def _start(site: Site, pools: str, locations: str) -> Process:
    port = unused_port()
    return site.start(_command(site, port, pools + _pool("api", site.upstream_port), locations), port)


def _pool(name: str, port: int) -> str:
    return f"upstream {name} {{ server {LOOPBACK}:{port}; keepalive 256; {FOREVER} }}"


def _command(site: Site, port: int, pools: str, locations: str) -> list[str]:
    scratch = " ".join(f"{kind}_temp_path scratch;" for kind in ("client_body", "proxy", "fastcgi", "scgi", "uwsgi"))
    config = f"""
        master_process off;
        daemon off;
        pid {port}.pid;
        events {{ worker_connections 2048; }}
        http {{
            access_log off;
            {FOREVER}
            {scratch}
            {pools}
            server {{ listen {LOOPBACK}:{port}; {locations} }}
        }}"""
    return ["nginx", "-e", "stderr", "-p", str(site.folder), "-c", site.write(f"{port}.conf", config)]
