"""Programs under measurement: starting and ending them, and what they have used."""

import contextlib
import os
import platform
import signal
import socket
import subprocess
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

LOOPBACK = "127.0.0.1"
START_SECONDS = 180
MEGABYTE = 1_000_000
CORES = sorted(os.sched_getaffinity(0))


class InvalidRunError(Exception):
    """Something did not do its work, so no figure would mean anything."""


@dataclass(frozen=True)
class Process:
    """A server that listens on loopback."""

    child: subprocess.Popen[bytes]
    port: int

    def cpu_seconds(self) -> float:
        """User and system time of all its threads."""
        # The number that clock_getcpuclockid(3) gives on Linux. /proc counts only hundredths of a second.
        return time.clock_gettime(~self.child.pid << 3 | 2)

    def resident_megabytes(self) -> float:
        return self._memory("VmRSS")

    def peak_megabytes(self) -> float:
        return self._memory("VmHWM")

    def stop(self) -> None:
        """Lets it write out its log and end."""
        self.child.terminate()
        self.child.wait(60)

    def _memory(self, name: str) -> float:
        return int(_field(f"/proc/{self.child.pid}/status", name).split()[0]) * 1024 / MEGABYTE


def scopegate() -> str:
    return os.environ["SCOPEGATE"]


def unused_port() -> int:
    with socket.create_server((LOOPBACK, 0)) as listener:
        return int(listener.getsockname()[1])


def pinned(cores: Sequence[int], command: Sequence[str]) -> list[str]:
    return ["taskset", "--cpu-list", ",".join(map(str, cores)), *command]


@contextlib.contextmanager
def serving(command: Sequence[str], port: int, folder: Path, cores: Sequence[int] = CORES) -> Iterator[Process]:
    """Runs `command` in `folder` until the block ends. Its output goes to PORT.out and PORT.err there."""
    errors = folder / f"{port}.err"
    with (folder / f"{port}.out").open("ab") as out, errors.open("ab") as err:
        child = subprocess.Popen(pinned(cores, command), cwd=folder, stdout=out, stderr=err, process_group=0)
    try:
        deadline = time.monotonic() + START_SECONDS
        while not _is_listening(port):
            if child.poll() is not None or time.monotonic() > deadline:
                raise InvalidRunError(f"{command[0]} did not start:\n{errors.read_text()[-2000:]}")
            time.sleep(0.02)
        yield Process(child, port)
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(child.pid, signal.SIGKILL)
        child.wait()


def replace(path: Path, text: str) -> None:
    """Changes a file in one step, so that no reader sees half of it."""
    draft = path.with_suffix(".new")
    draft.write_text(text)
    draft.replace(path)


def output(*command: str) -> str:
    return subprocess.run(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, check=True).stdout


def hardware() -> str:
    processor = _field("/proc/cpuinfo", "model name") or platform.machine()
    return f"{len(CORES)} cores of {processor}, Linux {platform.release().split('-')[0]}"


def _is_listening(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex((LOOPBACK, port)) == 0


def _field(file: str, name: str) -> str:
    lines = Path(file).read_text().splitlines()
    return next((line.partition(":")[2].strip() for line in lines if line.startswith(name)), "")
