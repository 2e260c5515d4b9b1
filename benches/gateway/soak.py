"""Mixed load while the config is reloaded, keys are rotated and the upstream is killed and restarted.

It ends with status 1 on a wrong verdict, a lost record, a broken chain or a failed request.
"""

import argparse
import collections
import contextlib
import statistics
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import soak_records
from processes import InvalidRunError, hardware, scopegate
from soak_clients import Clients, Tally
from soak_stage import Stage

CLIENTS = 8
RELOAD_GAP, ROTATION_GAP, RESTART_GAP, MEMORY_GAP = 0.1, 3, 7, 0.5
PERIODS = 10


def main() -> None:
    parser = argparse.ArgumentParser(prog="run soak", description=__doc__)
    parser.add_argument("--seconds", type=int, default=600, help="(default: 600)")
    parser.add_argument("--sabotage", action="store_true", help="cause each kind of fault, to see that it is counted")
    options = parser.parse_args()
    if options.seconds < 15:
        parser.error("--seconds is 15 at least, so that everything happens once")
    with contextlib.ExitStack() as cleanup:
        folder = Path(cleanup.enter_context(tempfile.TemporaryDirectory(prefix="scopegate-soak-")))
        stage = Stage(folder, cleanup, options.sabotage)
        tallies, memory = soak(stage, options.seconds)
        peak = stage.gateway.peak_megabytes()
        stage.gateway.stop()
        if options.sabotage:
            cut_records(folder / "audit.jsonl")
        print(f"Measured on {hardware()}, over {options.seconds} s.\n\n| | |\n|---|---|")
        is_clean = report_faults(stage, tallies)
        report_memory(memory, peak)
    sys.exit(0 if is_clean else 1)


def soak(stage: Stage, seconds: int) -> tuple[list[Tally], list[float]]:
    """Returns what each client saw, and the gateway's memory over time."""
    clients, is_over, is_quiet = Clients(stage), threading.Event(), threading.Event()
    memory: list[float] = []

    def repeat(gap: float, action: Callable[[], None], until: threading.Event) -> None:
        due = time.monotonic() + gap
        try:
            while not until.wait(due - time.monotonic()):
                action()
                due = max(due + gap, time.monotonic() + gap / 2)
        finally:
            is_over.set()

    with ThreadPoolExecutor(CLIENTS + 4) as threads:
        # A rotation waits for reloads, so they go on until it has ended.
        reloading = threads.submit(repeat, RELOAD_GAP, stage.reload, is_quiet)
        chores = [
            threads.submit(repeat, ROTATION_GAP, stage.rotate, is_over),
            threads.submit(repeat, RESTART_GAP, stage.restart_upstream, is_over),
            threads.submit(repeat, MEMORY_GAP, lambda: memory.append(stage.gateway.resident_megabytes()), is_over),
        ]
        loads = [threads.submit(clients.run, is_over) for _ in range(CLIENTS)]
        try:
            is_over.wait(seconds)
            is_over.set()
            for chore in chores:
                chore.result()
        finally:
            is_over.set()
            is_quiet.set()
        reloading.result()
        return [load.result() for load in loads], memory


def report_faults(stage: Stage, tallies: list[Tally]) -> bool:
    """Returns whether there was none."""
    trail, arrived = soak_records.read_trail(stage.folder), soak_records.arrivals(stage.folder)
    wrong, failed = collections.Counter[str](), collections.Counter[str]()
    for tally in tallies:
        wrong += tally.wrong
        failed += tally.failed
    leaks = sum(number in arrived for tally in tallies for number in tally.to_refuse)
    lost = soak_records.count_lost(trail, tallies, arrived, stage.refused_probes)
    verify = subprocess.run(
        [scopegate(), "audit", "verify", "audit.jsonl"], cwd=stage.folder, stdout=sys.stderr, check=False
    )
    refused_reloads = trail.events["policy-reload-failed"]
    if not (stage.rotations and stage.outages and arrived):
        raise InvalidRunError("the soak ended before keys were rotated, the upstream restarted and a request forwarded")
    rows = {
        "requests": f"{sum(tally.requests for tally in tallies):,}, of which {len(arrived):,} reached the upstream",
        "reloads": f"{trail.events['policy-reloaded']:,} for {stage.reloads:,} signals; {refused_reloads} failed",
        "rotations of a signing key and an API key": stage.rotations,
        "upstream restarts": f"{len(stage.outages)}, with {sum(tally.in_outage for tally in tallies):,} answers of 502",
        "wrong verdicts": itemized(wrong),
        "requests that reached the upstream and must not": leaks,
        "requests that failed while the upstream was up": itemized(failed),
        "lost records": f"{lost} of {trail.events.total():,}",
        "`audit verify`": "**fails**" if verify.returncode else "passes",
    }
    print("\n".join(f"| {name} | {value} |" for name, value in rows.items()))
    return not (wrong or leaks or failed or lost or verify.returncode or refused_reloads)


def report_memory(samples: list[float], peak: float) -> None:
    periods = [samples[len(samples) * n // PERIODS : len(samples) * (n + 1) // PERIODS] for n in range(PERIODS)]
    medians = ", ".join(f"{statistics.median(period):.0f}" for period in periods if period)
    print(f"| memory in MB, by tenth of the run | {medians}; the peak is {peak:.0f} |")


def itemized(counts: collections.Counter[str]) -> str:
    items = "; ".join(f"{count:,} of {kind}" for kind, count in counts.most_common())
    return f"**{counts.total():,}** ({items})" if counts else "0"


def cut_records(file: Path) -> None:
    lines = file.read_text().splitlines(keepends=True)
    middle = len(lines) // 2
    file.write_text("".join(lines[:middle] + lines[middle + 100 :]))


if __name__ == "__main__":
    main()
