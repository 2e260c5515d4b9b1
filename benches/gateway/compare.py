"""Measures the gateway beside nginx, HAProxy, Envoy and oauth2-proxy, and prints a Markdown table.

The program under measurement has the first core. The client and the upstream share the last.
"""

import argparse
import sys
from pathlib import Path

import chart
import report
from processes import CORES, InvalidRunError
from rows import ROWS
from trial import Sample, Trial


def main() -> None:
    parser = argparse.ArgumentParser(prog="run compare", description=__doc__)
    parser.add_argument("rows", nargs="*", metavar="ROW", help=f"{', '.join(ROWS)}; by default all")
    parser.add_argument("--seconds", type=int, default=3, help="of one measurement (default: 3)")
    parser.add_argument("--rounds", type=int, default=3, help="of which the median is taken (default: 3)")
    parser.add_argument("--chart", type=Path, metavar="FILE.svg", help="also draw the costs")
    options = parser.parse_args()
    if unknown := [name for name in options.rows if name not in ROWS]:
        parser.error(f"there is no row `{unknown[0]}`; choose from {', '.join(ROWS)}")
    if min(options.seconds, options.rounds) < 1:
        parser.error("--seconds and --rounds are 1 at least")
    if len(CORES) < 2:
        parser.error("the load needs a core of its own, so two are the least")

    outcomes: list[report.Outcome] = []
    failures = []
    for name in options.rows or ROWS:
        try:
            outcomes += measure(name, options.seconds, options.rounds)
        except InvalidRunError as error:
            failures.append(f"no figures for {name}: {error}")
            print(failures[-1], file=sys.stderr)
    print(report.table(outcomes, options.seconds, options.rounds), end="")
    if options.chart and (picture := chart.bars(outcomes)):
        options.chart.write_text(picture)
    sys.exit("\n".join(failures) or None)


def measure(row: str, seconds: int, rounds: int) -> list[report.Outcome]:
    """The trials of a row take turns, so that a machine whose speed drifts favours none."""
    samples: dict[Trial, list[Sample]] = {
        trial: [] for comparison in ROWS[row] for trial in [comparison.subject, *comparison.rivals]
    }
    for _ in range(rounds):
        for trial, taken in samples.items():
            try:
                taken.append(trial.run(seconds))
            except (InvalidRunError, OSError) as error:
                raise InvalidRunError(f"{trial.name}: {error}") from error
            measure, figure = next(iter(taken[-1].items()))
            shown = report.FORMATS[measure].format(figure)
            print(f"{row:13}{trial.name:31}{trial.work.traffic.name.lower():15}{shown:>11}", file=sys.stderr)
    return [report.Outcome(comparison, samples) for comparison in ROWS[row]]


if __name__ == "__main__":
    main()
