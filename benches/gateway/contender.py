"""What the comparison needs to know of a program that it measures."""

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from processes import CORES, Process, serving
from workload import Workload


@dataclass(frozen=True)
class Site:
    """Where one trial takes place. Its folder has `jwks.json`, `issuer.pem` and `tls.pem`."""

    work: Workload
    folder: Path
    upstream_port: int
    cleanup: contextlib.ExitStack

    def write(self, name: str, text: str) -> str:
        (self.folder / name).write_text(text)
        return name

    def start(self, command: Sequence[str], port: int) -> Process:
        return self.cleanup.enter_context(serving(command, port, self.folder, CORES[: self.work.cores]))


@dataclass(frozen=True)
class Running:
    # Clients talk to the first. The cost is that of all.
    processes: list[Process]
    # Gets a line for each request. With none, the contender only forwards, and is not expected to refuse anything.
    log: Path | None
    # Puts in force a config that has the usual routes and the one of this number.
    add_route: Callable[[int], None] | None = None


Contender = Callable[[Site], Running]
