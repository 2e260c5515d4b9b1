"""Envoy with its JWT and RBAC filters: tokens cached, routes in a tree, and no statistics or request ids."""

import json
import os

from contender import Running, Site
from credentials import AUDIENCE, ISSUER
from processes import LOOPBACK, replace, unused_port
from workload import Traffic, Workload, prefix

Json = dict[str, object]
JWT_FILTER = "envoy.filters.http.jwt_authn"


def proxy(site: Site) -> Running:
    work, port, log = site.work, unused_port(), site.folder / "envoy.jsonl"
    routes = site.folder / "routes.json"
    routes.write_text(_routes(work, list(range(work.routes))))
    chain: Json = {"filters": [_named("http", _connection_manager(work, str(routes), str(log)))]}
    if work.tls:
        pem = {"filename": "tls.pem"}
        tls = {"tls_certificates": [{"certificate_chain": pem, "private_key": pem}], "alpn_protocols": ["h2,http/1.1"]}
        context = _typed("extensions.transport_sockets.tls.v3.DownstreamTlsContext", common_tls_context=tls)
        chain["transport_socket"] = _named("tls", context)
    endpoints = [{"lb_endpoints": [{"endpoint": {"address": _address(site.upstream_port)}}]}]
    bootstrap = {
        "node": {"id": "bench", "cluster": "bench"},
        "stats_config": {"stats_matcher": {"reject_all": True}},
        "static_resources": {
            "listeners": [{"address": _address(port), "filter_chains": [chain]}],
            "clusters": [{"name": "api", "load_assignment": {"cluster_name": "api", "endpoints": endpoints}}],
        },
    }
    flags = ["--concurrency", "1", "--disable-hot-restart", "--log-level", "error"]
    process = site.start([os.environ["ENVOY"], *flags, "-c", site.write("envoy.json", json.dumps(bootstrap))], port)
    return Running([process], log, lambda route: replace(routes, _routes(work, [*range(work.routes), route])))


def _connection_manager(work: Workload, routes_file: str, log_file: str) -> Json:
    provider: Json = {
        "issuer": ISSUER,
        "audiences": [AUDIENCE],
        "local_jwks": {"filename": "jwks.json"},
        "payload_in_metadata": "claims",
        "normalize_payload_in_metadata": {"space_delimited_claims": ["scope"]},
    }
    if work.traffic is not Traffic.NEW_TOKENS:
        provider["jwt_cache_config"] = {"jwt_cache_size": 10_000}
    rules = [{"match": {"prefix": "/"}, "requires": {"provider_name": "idp"}}]
    jwt = _typed("extensions.filters.http.jwt_authn.v3.JwtAuthentication", providers={"idp": provider}, rules=rules)
    rbac = _typed("extensions.filters.http.rbac.v3.RBAC")
    router = _typed("extensions.filters.http.router.v3.Router", dynamic_stats=False, suppress_envoy_headers=True)
    fields = {
        "time": "%START_TIME%",
        "address": "%DOWNSTREAM_REMOTE_ADDRESS_WITHOUT_PORT%",
        "user": f"%DYNAMIC_METADATA({JWT_FILTER}:claims:sub)%",
        "method": "%REQ(:METHOD)%",
        "url": "%REQ(:PATH)%",
        "status": "%RESPONSE_CODE%",
    }
    log = _typed("extensions.access_loggers.file.v3.FileAccessLog", path=log_file, log_format={"json_format": fields})
    return _typed(
        "extensions.filters.network.http_connection_manager.v3.HttpConnectionManager",
        stat_prefix="bench",
        generate_request_id=False,
        # Routes from a file change without a connection being drained.
        rds={"route_config_name": "routes", "config_source": {"path_config_source": {"path": routes_file}}},
        http_filters=[_named(JWT_FILTER, jwt), _named("rbac", rbac), _named("router", router)],
        access_log=[_named("file", log)],
    )


def _routes(work: Workload, routes: list[int]) -> str:
    path = _named("path", _typed("type.matcher.v3.HttpRequestHeaderMatchInput", header_name=":path"))
    branches = {prefix(route): {"action": _named("route", _route(work.scope(route)))} for route in routes}
    tree = {"matcher_tree": {"input": path, "prefix_match_map": {"map": branches}}}
    hosts = [{"name": "all", "domains": ["*"], "matcher": tree}]
    return json.dumps({"resources": [_typed("config.route.v3.RouteConfiguration", name="routes", virtual_hosts=hosts)]})


def _route(scope: str) -> Json:
    has_scope = {
        "filter": JWT_FILTER,
        "path": [{"key": "claims"}, {"key": "scope"}],
        "value": {"list_match": {"one_of": {"string_match": {"exact": scope}}}},
    }
    policies = {"scope": {"permissions": [{"any": True}], "principals": [{"metadata": has_scope}]}}
    rbac = _typed("extensions.filters.http.rbac.v3.RBACPerRoute", rbac={"rules": {"policies": policies}})
    action = {"cluster": "api", "timeout": "0s"}
    return _typed("config.route.v3.Route", match={"prefix": ""}, route=action, typed_per_filter_config={"rbac": rbac})


def _typed(kind: str, **fields: object) -> Json:
    return {"@type": f"type.googleapis.com/envoy.{kind}", **fields}


def _named(name: str, config: Json) -> Json:
    return {"name": name, "typed_config": config}


def _address(port: int) -> Json:
    return {"socket_address": {"address": LOOPBACK, "port_value": port}}
