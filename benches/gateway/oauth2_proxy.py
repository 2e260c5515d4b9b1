"""oauth2-proxy with bearer tokens, behind nginx. nginx names the group that a route needs."""

import os
import secrets

import nginx
from contender import Running, Site
from credentials import AUDIENCE, ISSUER
from processes import LOOPBACK, unused_port


def forward_auth(site: Site) -> Running:
    port = unused_port()
    options = {
        "http-address": f"{LOOPBACK}:{port}",
        "upstream": "static://202",
        "provider": "oidc",
        "skip-jwt-bearer-tokens": "true",
        "skip-oidc-discovery": "true",
        "oidc-issuer-url": ISSUER,
        "oidc-jwks-url": f"http://{LOOPBACK}:{site.upstream_port}/jwks.json",
        "client-id": AUDIENCE,
        "email-domain": "*",
        "auth-logging": "false",
        # It does not start without these, though nobody signs in.
        "login-url": f"{ISSUER}/authorize",
        "redeem-url": f"{ISSUER}/token",
        "client-secret": "unused",
        "cookie-secret": secrets.token_hex(16),
    }
    flags = [f"--{name}={value}" for name, value in options.items()]
    # Collecting garbage less often trades memory for CPU.
    process = site.start(["env", "GOGC=400", os.environ["OAUTH2_PROXY"], *flags], port)
    return nginx.in_front_of(
        Running([process], site.folder / f"{port}.out"), "/oauth2/auth?allowed_groups=$scope", site
    )
