"""Holds the audit file of a soak against what the clients and the upstream saw."""

import collections
import json
from dataclasses import dataclass, field
from pathlib import Path

import witness
from soak_clients import Tally


@dataclass
class Trail:
    events: collections.Counter[str] = field(default_factory=collections.Counter)
    # Numbers of requests: those with the record that precedes a change, and those with the record of an outcome.
    announced: set[int] = field(default_factory=set)
    concluded: set[int] = field(default_factory=set)
    # A flood of refusals is counted in summaries, which name no request.
    refusals: int = 0


def read_trail(folder: Path) -> Trail:
    trail = Trail()
    with (folder / "audit.jsonl").open() as lines:
        for record in map(json.loads, lines):
            event, extra, number = record["event"], record["extra"], _number(record["request"]["url"])
            trail.events[event] += 1
            if event in ("access-denied", "authentication-failed"):
                trail.refusals += extra["count"] if extra.get("summary") else 1
            elif number is not None:
                is_announcement = event == "request-allowed" and record["request"]["method"] == "POST"
                is_announcement &= not extra.get("outcome")
                (trail.announced if is_announcement else trail.concluded).add(number)
    return trail


def arrivals(folder: Path) -> dict[int, str]:
    """The method of each request that reached the upstream."""
    with (folder / witness.SEEN).open() as lines:
        return {number: method for method, path in map(str.split, lines) if (number := _number(path)) is not None}


def count_lost(trail: Trail, tallies: list[Tally], arrived: dict[int, str], other_refusals: int) -> int:
    let_through = {number for tally in tallies for number in tally.let_through}
    changes = {number for number, method in arrived.items() if method == "POST"}
    refusals = other_refusals + sum(tally.refusals for tally in tallies)
    return len(let_through - trail.concluded) + len(changes - trail.announced) + max(0, refusals - trail.refusals)


def _number(url: str) -> int | None:
    route, _, last = url.rpartition("/")
    return int(last) if last.isdigit() and not route.endswith("/marks") else None
