"""Sends requests to a contender: one at a time to check it, and as fast as it takes them to measure it."""

import contextlib
import http.client
import re
import ssl
from pathlib import Path

from processes import CORES, LOOPBACK, InvalidRunError, output, pinned
from workload import POST_BODY, Request, Traffic, Workload

IN_FLIGHT = 64
HTTP2_STREAMS = 4
LOAD_CORES = CORES[-1:]


def status_of(request: Request, work: Workload, port: int) -> int:
    """Asks in the protocol that is to be measured."""
    headers = {"Authorization": f"Bearer {request.credential}"} if request.credential else {}
    if work.http2:
        flags = [f"--header={name}: {value}" for name, value in headers.items()]
        shown = output("nghttp", "--verbose", "--null-out", *flags, _url(work, port) + request.path)
        return _numbers(r":status: (\d+)", shown)[0]
    if work.tls:
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
        connection: http.client.HTTPConnection = http.client.HTTPSConnection(
            LOOPBACK, port, timeout=30, context=context
        )
    else:
        connection = http.client.HTTPConnection(LOOPBACK, port, timeout=30)
    with contextlib.closing(connection):
        connection.request(work.method, request.path, _body(work) or None, headers)
        return connection.getresponse().status


def saturate(requests: list[Request], work: Workload, port: int, seconds: int, folder: Path) -> int:
    """Returns how many were answered. One wrong answer or broken connection spoils the run."""
    generate = _h2load if work.http2 else _wrk
    answered, refused, broken = generate(requests, work, port, seconds, folder / "requests.txt")
    if broken or refused != (0 if work.status == 200 else answered):
        raise InvalidRunError(f"of {answered} answers {refused} were refusals, and {broken} requests had no answer")
    return answered


def _wrk(requests: list[Request], work: Workload, port: int, seconds: int, file: Path) -> list[int]:
    file.write_text("".join(f"{path} {credential}\n" for path, credential in requests))
    flags = ["--threads=1", f"--connections={IN_FLIGHT}", f"--duration={seconds}", "--timeout=60"]
    script = Path(__file__).with_name("rotate.lua")
    arguments = [str(file), work.method, _body(work), "once" if work.traffic is Traffic.NEW_TOKENS else "again"]
    shown = output(*pinned(LOAD_CORES, ["wrk", *flags, f"--script={script}", _url(work, port), "--", *arguments]))
    return _numbers(r"counted\s(\d+)\s(\d+)\s(\d+)", shown)


def _h2load(requests: list[Request], work: Workload, port: int, seconds: int, file: Path) -> list[int]:
    """h2load cannot vary a header, so all requests carry the first one's token."""
    file.write_text("".join(f"{_url(work, port)}{request.path}\n" for request in requests))
    flags = [f"--clients={IN_FLIGHT // HTTP2_STREAMS}", f"--max-concurrent-streams={HTTP2_STREAMS}"]
    flags += [
        f"--duration={seconds}",
        f"--input-file={file}",
        f"--header=authorization: Bearer {requests[0].credential}",
    ]
    shown = output(*pinned(LOAD_CORES, ["h2load", *flags]))
    if "Application protocol: h2" not in shown:
        raise InvalidRunError(f"HTTP/2 was not agreed on:\n{shown}")
    answered, failed, broken = _numbers(r"(\d+) done, \d+ succeeded, (\d+) failed, (\d+) errored", shown)
    return [answered, failed - broken, broken]


def _numbers(pattern: str, shown: str) -> list[int]:
    found = re.search(pattern, shown)
    if not found:
        raise InvalidRunError(f"the client gave no result:\n{shown}")
    return [int(number) for number in found.groups()]


def _url(work: Workload, port: int) -> str:
    return f"{'https' if work.tls else 'http'}://{LOOPBACK}:{port}"


def _body(work: Workload) -> str:
    return POST_BODY if work.method == "POST" else ""
