"""HAProxy, which checks tokens in its own rule language.

It has no cache of tokens, but a stick table can be made into one, and that is its cheapest form when tokens repeat.
"""

import signal

from contender import Running, Site
from credentials import AUDIENCE, ISSUER
from processes import LOOPBACK, replace, unused_port
from workload import SCOPES, prefix

# A stick table cuts longer keys, and would then take a forged token for a known one.
LONGEST_TOKEN = 1023
LOG = '{"time":"%tr","address":"%ci","user":"%[var(txn.user)]","method":"%HM","url":"%HU","status":%ST}'


def uncached(site: Site) -> Running:
    return _start(site, [*_verify(""), "set-var(txn.expiry) var(txn.claims),json_query($.exp,int)"])


def cached(site: Site) -> Running:
    is_new = "{ var(txn.expiry) -m int 0 }"
    return _start(
        site,
        [
            f"deny deny_status 401 unless {{ var(txn.token) -m len 1:{LONGEST_TOKEN} }}",
            "set-var(txn.expiry) var(txn.token),table_gpt0(verified)",
            "set-var(txn.expiry) int(0) unless { var(txn.expiry) -m found }",
            *_verify(is_new),
            f"track-sc0 var(txn.token) table verified if {is_new}",
            f"sc-set-gpt0(0) var(txn.claims),json_query($.exp,int) if {is_new}",
            f"set-var(txn.expiry) var(txn.claims),json_query($.exp,int) if {is_new}",
        ],
    )


def _verify(condition: str) -> list[str]:
    checks = [
        "var(txn.token),jwt_verify(RS256,issuer.pem) -m int 1",
        f"var(txn.claims),json_query($.iss) -m str {ISSUER}",
        f"var(txn.claims),json_query($.aud) -m str {AUDIENCE}",
    ]
    return [f"deny deny_status 401 if {condition} !{{ {check} }}" for check in checks]


def _start(site: Site, authenticate: list[str]) -> Running:
    work, port = site.work, unused_port()
    rules = [
        "set-var(txn.token) http_auth_bearer",
        "set-var(txn.claims) var(txn.token),field(2,.),ub64dec",
        *authenticate,
        "deny deny_status 401 unless { date,sub(txn.expiry) -m int lt 0 }",
        "set-var(txn.user) var(txn.claims),json_query($.sub)",
        "set-var(txn.needs) path,map_beg_int(routes.map)",
        "del-header authorization",
        *(
            f"allow if {{ var(txn.needs) -m int {n} }} {{ var(txn.claims),json_query($.scope) -m sub {scope} }}"
            for n, scope in enumerate(work.scopes)
        ),
        "deny",
    ]
    lines = [
        "global",
        "nbthread 1",
        "maxconn 1000",
        "defaults",
        "mode http",
        *(f"timeout {kind} 60s" for kind in ("connect", "client", "server")),
        "backend verified",
        f"stick-table type string len {LONGEST_TOKEN + 1} size 10k store gpt0",
        "listen api",
        f"bind {LOOPBACK}:{port}" + (" ssl crt tls.pem alpn h2,http/1.1" if work.tls else ""),
        "log stdout format raw daemon",
        f"log-format '{LOG}'",
        # Otherwise a reload closes idle connections under their clients.
        "option idle-close-on-response",
        *(f"http-request {rule}" for rule in rules),
        "http-reuse always",
        f"server upstream {LOOPBACK}:{site.upstream_port}",
    ]
    routes = "".join(f"{prefix(route)} {route % SCOPES}\n" for route in range(work.routes))
    site.write("routes.map", routes)
    mode = "-W" if work.reloads else "-db"
    process = site.start(["haproxy", mode, "-f", site.write("haproxy.cfg", "\n".join(lines) + "\n")], port)

    def add_route(route: int) -> None:
        replace(site.folder / "routes.map", f"{routes}{prefix(route)} {route % SCOPES}\n")
        process.child.send_signal(signal.SIGUSR2)

    return Running([process], site.folder / f"{port}.out", add_route)
