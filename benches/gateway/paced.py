"""Latency at a fixed rate.

A request's time runs from when it was due, not from when it was sent, so a stall counts against every request that it
holds up. wrk and h2load wait for an answer before they ask again, and would count it once.
"""

import collections
import gc
import os
import re
import select
import socket
import time
from dataclasses import dataclass

from load import IN_FLIGHT, LOAD_CORES
from processes import CORES, LOOPBACK, InvalidRunError
from workload import Request

PATIENCE_SECONDS = 60
LENGTH = re.compile(rb"content-length: (\d+)", re.IGNORECASE)


@dataclass
class Exchange:
    due: float
    received: bytes = b""


def latencies(requests: list[Request], port: int, rate: int, seconds: int) -> list[float]:
    """In seconds, one for each request."""
    template = "GET {} HTTP/1.1\r\nHost: localhost\r\nAuthorization: Bearer {}\r\n\r\n"
    messages = [template.format(*request).encode() for request in requests]
    os.sched_setaffinity(0, LOAD_CORES)
    gc.disable()
    try:
        return _Client(port).run(messages, rate, rate * seconds)
    finally:
        gc.enable()
        os.sched_setaffinity(0, CORES)


class _Client:
    def __init__(self, port: int) -> None:
        self._port = port
        self._idle = collections.deque(self._connect() for _ in range(IN_FLIGHT))
        self._busy: dict[socket.socket, Exchange] = {}
        self._times: list[float] = []

    def run(self, messages: list[bytes], rate: int, total: int) -> list[float]:
        start, sent = time.perf_counter(), 0
        while len(self._times) < total:
            due = start + sent / rate
            can_send = sent < total and bool(self._idle)
            wait = max(0, due - time.perf_counter()) if can_send else PATIENCE_SECONDS
            readable, _, _ = select.select(self._busy, [], [], wait)
            for connection in readable:
                self._receive(connection)
            if can_send and time.perf_counter() >= due:
                connection = self._idle.popleft()
                connection.sendall(messages[sent % len(messages)])
                self._busy[connection] = Exchange(due)
                sent += 1
            elif not readable and not can_send:
                raise InvalidRunError(f"{len(self._busy)} requests had no answer")
        for connection in self._idle:
            connection.close()
        return self._times

    def _receive(self, connection: socket.socket) -> None:
        exchange, more = self._busy[connection], connection.recv(65536)
        if not more:
            raise InvalidRunError("a connection was closed under a request")
        exchange.received += more
        head, _, body = exchange.received.partition(b"\r\n\r\n")
        length = LENGTH.search(head)
        if not length or len(body) < int(length[1]):
            return
        self._times.append(time.perf_counter() - self._busy.pop(connection).due)
        if not head.startswith(b"HTTP/1.1 200"):
            raise InvalidRunError(f"a wrong answer: {head.decode()}")
        if b"connection: close" in head.lower():
            connection.close()
            connection = self._connect()
        self._idle.append(connection)

    def _connect(self) -> socket.socket:
        return socket.create_connection((LOOPBACK, self._port))
