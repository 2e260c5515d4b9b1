"""The mixed load of a soak. Each request has a number at the end of its path, and a known right answer."""

import collections
import contextlib
import http.client
import itertools
import random
import threading
import time
from dataclasses import dataclass, field
from typing import NamedTuple

from credentials import forged
from processes import LOOPBACK
from soak_stage import Stage

NO_ANSWER = 0
REFUSALS = (401, 403)
REQUESTS_PER_CONNECTION = 200


class Case(NamedTuple):
    name: str
    method: str
    path: str
    credential: str
    right: int


@dataclass
class Tally:
    """What one client saw."""

    # The numbers of the requests that got past the policy, and of those that must not.
    let_through: list[int] = field(default_factory=list)
    to_refuse: list[int] = field(default_factory=list)
    requests: int = 0
    refusals: int = 0
    in_outage: int = 0
    # By case and status.
    wrong: collections.Counter[str] = field(default_factory=collections.Counter)
    failed: collections.Counter[str] = field(default_factory=collections.Counter)


class Clients:
    def __init__(self, stage: Stage) -> None:
        self._stage, self._numbers = stage, itertools.count()
        token = stage.lasting_key.token
        self._lasting = [
            Case("the role that has the permission", "GET", "/shifts", token("a", [], groups=["on-shift"]), 200),
            Case("the role that just had it", "GET", "/shifts", token("b", [], groups=["off-shift"]), 403),
            Case("a change by a reader", "POST", "/items", token("c", ["read:items"]), 403),
            Case("an expired token", "GET", "/items", token("d", ["read:items"], exp=1_000_000_000), 401),
            Case("no credential", "POST", "/items", "", 401),
        ]

    def run(self, is_over: threading.Event) -> Tally:
        """One client."""
        tally = Tally()
        while not is_over.is_set():
            connection = http.client.HTTPConnection(LOOPBACK, self._stage.gateway.port, timeout=30)
            with contextlib.closing(connection):
                for _ in range(REQUESTS_PER_CONNECTION):
                    self._ask(connection, random.choice(self._cases()), tally)
        return tally

    def _cases(self) -> list[Case]:
        current, withdrawn = self._stage.current, self._stage.withdrawn
        token = random.choice(current.tokens)
        cases = [
            *self._lasting,
            Case("a forged token", "GET", "/items", forged(token), 401),
            Case("an unmapped route", "GET", "/other", token, 403),
        ]
        for method in ("GET", "GET", "POST"):
            cases += [
                Case("a token", method, "/items", token, 200),
                Case("a key", method, "/items", current.api_key, 200),
            ]
        if withdrawn:
            cases.append(Case("a withdrawn signing key", "GET", "/items", random.choice(withdrawn.tokens), 401))
            cases.append(Case("a revoked key", "POST", "/items", withdrawn.api_key, 401))
        return cases

    def _ask(self, connection: http.client.HTTPConnection, case: Case, tally: Tally) -> None:
        number, start = next(self._numbers), time.monotonic()
        status = _send(connection, case, number)
        tally.requests += 1
        tally.refusals += status in REFUSALS
        if case.right in REFUSALS:
            tally.to_refuse.append(number)
        is_upstream_fault = case.right == 200 and status in (502, 504)
        if status == 200 or is_upstream_fault:
            tally.let_through.append(number)
        if status == case.right:
            return
        if status == 200 or status in REFUSALS:
            tally.wrong[f"{case.name}: {status}"] += 1
        elif is_upstream_fault and any(outage.end >= start for outage in self._stage.outages[-1:]):
            tally.in_outage += 1
        else:
            tally.failed[f"{case.name}: {status or 'no answer'}"] += 1


def _send(connection: http.client.HTTPConnection, case: Case, number: int) -> int:
    headers = {"Authorization": f"Bearer {case.credential}"} if case.credential else {}
    try:
        connection.request(case.method, f"{case.path}/{number}", b"{}" if case.method == "POST" else None, headers)
        response = connection.getresponse()
        response.read()
    except (OSError, http.client.HTTPException):
        connection.close()
        return NO_ANSWER
    return response.status
