"""Measures the gateway's memory under each load that a limit bounds, and under all of them at once."""

import argparse
import contextlib
import functools
import http.client
import json
import resource
import select
import socket
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import backend
from credentials import key_file, key_set
from ours import JWT, KEYS, SERVE
from processes import LOOPBACK, MEGABYTE, InvalidRunError, Process, hardware, output, scopegate, serving, unused_port
from workload import SIGNING_KEY

LIST_MEGABYTES = 100
# The memory limit of the Helm chart.
CAP_MEGABYTES = 640 * 2**20 / MEGABYTE
ROUTES = """routes = [
    { match = "GET /list", require = "read", restriction.reply.rows = "rows" },
    { match = "GET /{other}", require = "read", restriction = "unneeded" },
]
roles.team = { users = ["greedy", "hasty", "modest"], grant = "read", restrict = "team=a" }
roles.all = { users = "root", grant = "*" }
"""


@dataclass(frozen=True)
class Gateway:
    process: Process
    admin_port: int
    folder: Path


def main() -> None:
    argparse.ArgumentParser(prog="run bounds", description=__doc__).parse_args()
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    port = unused_port()
    loads: list[tuple[str, Callable[[Gateway], str], dict[str, int], float]] = [
        ("Six filtered lists of 100 MB at once", lists, {}, 350),
        ("The same, of unknown length", functools.partial(lists, target="/list?chunked"), {}, 350),
        ("One caller with 500 queries open at a slow upstream", holding(slow_queries), {}, 100),
        ("500 silent connections, with 512 descriptors", holding(silent_connections), {"descriptors": 512}, 100),
        ("5,000 anonymous, unfinished heads of 60 KB", holding(unfinished_heads), {}, 100),
        ("100,000 keys: list, make and revoke one", manage_keys, {"keys": 100_000}, 200),
        ("10,000 roles: a dry run of one assignment", dry_run, {"roles": 10_000}, 200),
        ("All of these at once, on one gateway", everything, {"keys": 100_000, "roles": 10_000}, CAP_MEGABYTES),
    ]
    print(f"Measured on {hardware()}.\n\n| load | peak memory | result |\n|---|---|---|")
    all_within = True
    with tempfile.TemporaryDirectory() as folder, serving(backend.command(port, LIST_MEGABYTES), port, Path(folder)):
        for title, load, sizes, limit in loads:
            with gateway(port, **sizes) as running:
                result, peak = load(running), running.process.peak_megabytes()
            all_within &= peak < limit
            print(f"| {title} | {peak:.0f} MB{'' if peak < limit else f', **over {limit:.0f}**'} | {result} |")
    sys.exit(0 if all_within else 1)


@contextlib.contextmanager
def gateway(upstream_port: int, keys: int = 0, roles: int = 0, descriptors: int = 0) -> Iterator[Gateway]:
    """With default limits."""
    with tempfile.TemporaryDirectory(prefix="scopegate-bounds-") as name:
        folder, port, admin_port = Path(name), unused_port(), unused_port()
        config = f"""[server]\nlisten = "{LOOPBACK}:{port}"\n[audit]\nfile = "audit.jsonl"\n{JWT}{KEYS}
            [admin]\nlisten = "{LOOPBACK}:{admin_port}"\naccept = "idp"\nroles.scopegate-admin.users = "root"
            [apis.a]\nupstream = "http://{LOOPBACK}:{upstream_port}"\n{ROUTES}"""
        for role in range(roles):
            users = json.dumps([f"user{role}-{number}" for number in range(3)])
            config += f'[apis.a.roles.r{role}]\nusers = {users}\ngroups = ["g{role}"]\ngrant = ["read"]\n'
        (folder / "scopegate.toml").write_text(config)
        (folder / "jwks.json").write_text(key_set([SIGNING_KEY]))
        (folder / "keys.toml").write_text(key_file((number, "team") for number in range(keys)))
        limit = ["prlimit", f"--nofile={descriptors}"] if descriptors else []
        with serving([*limit, scopegate(), *SERVE], port, folder) as process:
            yield Gateway(process, admin_port, folder)


def lists(gateway: Gateway, target: str = "/list") -> str:
    start, slowest = time.monotonic(), 0.0
    with ThreadPoolExecutor(6) as pool:
        calls = [pool.submit(call, gateway.process.port, "greedy", f"GET {target}") for _ in range(6)]
        while not all(one.done() for one in calls):
            for port, line in (gateway.process.port, "GET /small"), (gateway.admin_port, "GET /healthz"):
                asked = time.monotonic()
                call(port, "modest", line)
                slowest = max(slowest, time.monotonic() - asked)
            time.sleep(0.01)
    seconds = time.monotonic() - start
    if any(abs(one.result() / MEGABYTE - LIST_MEGABYTES / 2) > 1 for one in calls):
        raise InvalidRunError("a list does not have half of the rows")
    return (
        f"All succeed in {seconds:.1f} s. The slowest small request beside them takes {slowest / seconds:.1%} of that."
    )


def holding(load: Callable[[Gateway, contextlib.ExitStack], str]) -> Callable[[Gateway], str]:
    def run(gateway: Gateway) -> str:
        with contextlib.ExitStack() as held:
            result = load(gateway, held)
            call(gateway.process.port, "modest", "GET /small")
        return f"{result} Another caller is served."

    return run


def slow_queries(gateway: Gateway, held: contextlib.ExitStack) -> str:
    head = f"GET /slow HTTP/1.1\r\nHost: a\r\nAuthorization: Bearer {token('hasty')}\r\n\r\n"
    answers = connect(gateway, held, 500, head.encode())
    return f"{answers[b'HTTP/1.1 429']} get 429."


def silent_connections(gateway: Gateway, held: contextlib.ExitStack) -> str:
    return f"{connect(gateway, held, 500, b'')[b'']} are closed."


def unfinished_heads(gateway: Gateway, held: contextlib.ExitStack) -> str:
    answers = connect(gateway, held, 5000, b"GET / HTTP/1.1\r\nX: " + b"x" * 60_000)
    return f"{answers[b'']:,} are closed."


def manage_keys(gateway: Gateway) -> str:
    call(gateway.admin_port, "root", "GET /api/v1/keys")
    call(gateway.admin_port, "root", "GET /keys")
    call(gateway.admin_port, "root", "POST /api/v1/keys", {"user": "modest"})
    call(gateway.admin_port, "root", "DELETE /api/v1/keys/k5")
    return f"`key create` takes {command_megabytes(gateway, 'key create --user modest'):.0f} MB."


def dry_run(gateway: Gateway) -> str:
    call(gateway.admin_port, "root", "POST /api/v1/apis/a/roles/r1/assign?dry_run=true", {"users": ["new"]})
    return f"`role assign --dry-run` takes {command_megabytes(gateway, 'role assign r1 --user new --dry-run'):.0f} MB."


def everything(gateway: Gateway) -> str:
    with contextlib.ExitStack() as held, ThreadPoolExecutor(2) as pool:
        for load in slow_queries, unfinished_heads, silent_connections:
            load(gateway, held)
        managing = [pool.submit(load, gateway) for load in (manage_keys, dry_run)]
        while not all(one.done() for one in managing):
            lists(gateway)
        for one in managing:
            one.result()
    return "Every list, change and small request succeeds."


@functools.cache
def token(user: str) -> str:
    return SIGNING_KEY.token(user, [], groups=[])


def call(port: int, user: str, line: str, body: object = None) -> int:
    """Gives the length of the answer, which must be a good one."""
    method, target = line.split()
    headers = {"Authorization": f"Bearer {token(user)}", "Content-Type": "application/json"}
    with contextlib.closing(http.client.HTTPConnection(LOOPBACK, port, timeout=120)) as connection:
        connection.request(method, target, None if body is None else json.dumps(body), headers)
        response = connection.getresponse()
        if response.status not in (200, 201):
            raise InvalidRunError(f"{line} gave {response.status}: {response.read(1000)!r}")
        return sum(map(len, iter(lambda: response.read(MEGABYTE), b"")))


def connect(gateway: Gateway, held: contextlib.ExitStack, count: int, head: bytes) -> Counter[bytes]:
    """Sends `head` on each of many connections. Counts how their answers start, with `b""` for one that was closed."""
    sockets, poller = {}, select.poll()
    for _ in range(count):
        one = held.enter_context(socket.create_connection((LOOPBACK, gateway.process.port)))
        sockets[one.fileno()] = one
        poller.register(one, select.POLLIN)
        with contextlib.suppress(ConnectionError):
            one.sendall(head)
    time.sleep(2)
    return Counter(b"" if events & select.POLLERR else sockets[number].recv(12) for number, events in poller.poll(0))


def command_megabytes(gateway: Gateway, arguments: str) -> float:
    # A child's peak starts at its parent's size, so the parent is a fresh, small process.
    script = "import resource as r, subprocess as s, sys; s.run(sys.argv[1:], check=True)"
    script += "; print(r.getrusage(r.RUSAGE_CHILDREN).ru_maxrss)"
    config = ["--config", str(gateway.folder / "scopegate.toml")]
    printed = output(sys.executable, "-c", script, scopegate(), *arguments.split(), *config)
    return int(printed.split()[-1]) * 1024 / MEGABYTE


if __name__ == "__main__":
    main()
