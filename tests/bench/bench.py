"""Measures mcdata beside its baselines. docs/performance.md has the method."""

import argparse
import json
import resource
import tempfile
from dataclasses import asdict
from pathlib import Path

import report
from rig import Rig
from rows import PARTS, FellBehindError, Row, Suite, busy_rate


def main() -> None:
    parser = argparse.ArgumentParser(prog="tests/bench/run", description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(PARTS)}; all by default")
    parser.add_argument("--binary", type=Path, default=Path("target/release/mcdata"))
    parser.add_argument(
        "--rate", type=int, help="messages in a second, where cost is compared; by default 60%% of the peak"
    )
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--seconds", type=int, default=4, help="of a round")
    parser.add_argument(
        "--output", type=Path, default=Path("target/bench"), help="for the JSON and the chart"
    )
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"there is no part called {unknown.pop()}")
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))

    rows: list[Row] = []
    failures: list[str] = []
    options.output.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix="mcdata-bench-") as folder:
        rig = Rig(options.binary.resolve(), Path(folder), options.rounds, options.seconds)
        busy = busy_rate(rig)
        suite = Suite(rig, options.rate or busy)
        print(report.HEADING, flush=True)
        for part in options.parts or PARTS:
            try:
                for row in PARTS[part](suite):
                    print(report.line(row), flush=True)
                    rows.append(row)
            except FellBehindError as error:
                failures.append(f"{part}: {error}")
            results = [asdict(row) | {"met": row.is_met()} for row in rows]
            (options.output / "results.json").write_text(json.dumps(results, indent=1, ensure_ascii=False))
            (options.output / "performance.svg").write_text(report.chart(rows))
    print(f"\nEach process's share is in {options.output}/results.json, and the chart is beside it.")
    if failures:
        raise SystemExit("\n".join(failures))


if __name__ == "__main__":
    main()
