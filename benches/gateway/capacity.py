"""Measures the gateway's memory with many idle connections, and with a large body in each direction."""

import argparse
import contextlib
import http.client
import resource
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import witness
from credentials import key_set
from ours import AUDIT, JWT, SERVE
from processes import LOOPBACK, MEGABYTE, Process, hardware, scopegate, serving, unused_port
from workload import SIGNING_KEY

MEMORY_LIMIT_MEGABYTES = 64
IDLE_SECONDS = 5
HEADERS = {"Authorization": f"Bearer {SIGNING_KEY.token('jdoe', ['use'])}"}


def main() -> None:
    parser = argparse.ArgumentParser(prog="run capacity", description=__doc__)
    parser.add_argument("--connections", type=int, default=10_000, help="(default: 10000)")
    parser.add_argument("--megabytes", type=int, default=1000, help="of each body (default: 1000)")
    options = parser.parse_args()
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    if not 0 < options.connections < most_files - 100:
        parser.error(f"--connections is from 1 to what `ulimit -Hn` allows, which is {most_files} less 100")
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))

    print(f"Measured on {hardware()}.\n\n| work | result |\n|---|---|")
    with gateway() as process:
        all_kept = hold_idle(process, options.connections)
    with gateway() as process:
        all_whole = transfer(process, options.megabytes * MEGABYTE)
    sys.exit(0 if all_kept and all_whole else 1)


@contextlib.contextmanager
def gateway() -> Iterator[Process]:
    with tempfile.TemporaryDirectory(prefix="scopegate-capacity-") as name:
        folder, upstream_port = Path(name), unused_port()
        with serving(witness.command(upstream_port), upstream_port, folder):
            port = unused_port()
            (folder / "jwks.json").write_text(key_set([SIGNING_KEY]))
            (folder / "scopegate.toml").write_text(f"""
                [server]
                listen = "{LOOPBACK}:{port}"
                client_timeout = "10m"
                {AUDIT}{JWT}
                [apis.capacity]
                upstream = "http://{LOOPBACK}:{upstream_port}"
                routes = [{{ match = "GET,POST /{{*path}}", require = "use" }}]
            """)
            with serving([scopegate(), *SERVE], port, folder) as process:
                yield process


def hold_idle(process: Process, count: int) -> bool:
    """Each connection makes a request, rests, and makes another."""
    before = process.resident_megabytes()
    with contextlib.ExitStack() as cleanup:
        connections = [cleanup.enter_context(contextlib.closing(connect(process))) for _ in range(count)]
        opened = [connection for connection in connections if is_served(connection)]
        time.sleep(1)
        used = process.cpu_seconds()
        time.sleep(IDLE_SECONDS)
        load, memory = (process.cpu_seconds() - used) / IDLE_SECONDS, process.resident_megabytes()
        kept = sum(connection.sock is not None and is_served(connection) for connection in opened)
    each = (memory - before) * 1000 / count
    result = f"{memory:.0f} MB, or {each:.1f} KB each, and {load:.1%} of a core; {count - kept:,} were lost"
    print(f"| {count:,} idle connections | {result} |")
    return kept == count


def transfer(process: Process, size: int) -> bool:
    with contextlib.closing(connect(process)) as connection:
        connection.request("POST", "/upload", witness.pattern(size), HEADERS | {"Content-Length": str(size)})
        uploaded = connection.getresponse().read().decode()
        connection.request("GET", f"/bytes/{size}", headers=HEADERS)
        response = connection.getresponse()
        downloaded = witness.checksum(iter(lambda: response.read(MEGABYTE), b""))
    is_whole, peak = uploaded == downloaded == witness.checksum(witness.pattern(size)), process.peak_megabytes()
    is_small = peak < MEMORY_LIMIT_MEGABYTES
    memory = f"a peak of {peak:.0f} MB, which is {'' if is_small else '**not** '}under {MEMORY_LIMIT_MEGABYTES}"
    print(
        f"| {size // MEGABYTE:,} MB up, and down | {memory}; the bodies were {'whole' if is_whole else '**damaged**'} |"
    )
    return is_whole and is_small


def connect(process: Process) -> http.client.HTTPConnection:
    return http.client.HTTPConnection(LOOPBACK, process.port, timeout=60)


def is_served(connection: http.client.HTTPConnection) -> bool:
    try:
        connection.request("GET", "/bytes/1000", headers=HEADERS)
        response = connection.getresponse()
        response.read()
    except (OSError, http.client.HTTPException):
        return False
    return response.status == 200


if __name__ == "__main__":
    main()
