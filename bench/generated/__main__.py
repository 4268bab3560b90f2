"""Fit generated moment functions with and without the shortcuts, and report any disagreement."""

import argparse
import gc
import multiprocessing
import os
import sys
import tempfile
from collections import Counter, defaultdict
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from importlib.metadata import version
from statistics import mean

from bench.generated.blocks import Shape
from bench.generated.checks import Report, check
from bench.generated.functions import Design
from bench.xla_flags import compile_quickly

# Each compiled program holds memory mappings, of which Linux allows a process about 65,000.
_SEEDS_PER_PROCESS = 50


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m bench.generated", description=__doc__)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=1000, help="how many seeds")
    parser.add_argument("--workers", type=int, default=1, help="how many processes at a time")
    parser.add_argument("--optimised", action="store_true", help="leave XLA's optimiser on")
    parser.add_argument("--verbose", action="store_true", help="print a line for every seed")
    arguments = parser.parse_args()
    if arguments.first < 0 or min(arguments.count, arguments.workers) < 1:
        parser.error("--count and --workers must be positive, and --first must not be negative")
    return arguments


def _reports(seeds: range, workers: int) -> Iterator[Report]:
    batch, context = workers * _SEEDS_PER_PROCESS, multiprocessing.get_context("spawn")
    for first in range(0, len(seeds), batch):
        # Tracing makes millions of objects, and collecting them less often saves time.
        with ProcessPoolExecutor(workers, context, gc.set_threshold, (50_000, 20, 20)) as pool:
            yield from pool.map(check, seeds[first : first + batch])


def _print_findings(report: Report, verbose: bool) -> None:
    findings = [
        *(f"DISAGREES, {text}" for text in report.disagreements),
        *(f"fails in two ways, {text}" for text in report.hopeless),
        *(f"crashes on both paths, {text}" for text in report.crashes),
    ]
    if findings or verbose:
        outcome = f"{', '.join(report.statuses)}, {report.seconds:.1f} s"
        print(f"Seed {report.seed}: {report.design} [{outcome}]")
        print("".join(f"  {text}\n" for text in findings), end="", flush=True)


def _kind(design: Design) -> str:
    """What decides the cost of a seed."""
    if design.is_study:
        return "study"
    if design.shape == Shape.JUMPING:
        return "discontinuous"
    if design.method in ("cue", "et"):
        return "CUE or ET"
    identification = "overidentified" if design.is_overidentified else "just identified"
    return f"{design.parameters}-parameter, {identification}"


def _print_totals(reports: list[Report]) -> None:
    minutes = sum(report.seconds for report in reports) / 60
    print(f"\n{len(reports):,} functions, JAX {version('jax')}, {minutes:.1f} processor minutes")
    seconds = defaultdict(list)
    for report in reports:
        seconds[_kind(report.design)].append(report.seconds)
    for kind, times in sorted(seconds.items()):
        print(f"{len(times):6,}  {kind}, {mean(times):.1f} s each")
    print("Fits with the shortcuts, counting each replication of a study:")
    for status, count in Counter(x for report in reports for x in report.statuses).most_common():
        print(f"{count:6,}  {status}")
    print("Functions:")
    print(f"{sum(bool(x.crashes) for x in reports):6,}  crash on both paths")
    print(f"{sum(bool(x.hopeless) for x in reports):6,}  are built to fail, and fail in two ways")
    print(f"{sum(bool(x.disagreements) for x in reports):6,}  disagree")


def main() -> int:
    arguments, reports = _arguments(), []
    if not arguments.optimised:
        compile_quickly()  # the workers inherit the flags
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    os.environ.pop("GMMJAX_NO_CACHE", None)
    seeds = range(arguments.first, arguments.first + arguments.count)
    with tempfile.TemporaryDirectory(prefix="gmmjax-generated-") as cache:
        os.environ["XDG_CACHE_HOME"] = cache  # so that the user's own cache is left alone
        for report in _reports(seeds, arguments.workers):
            _print_findings(report, arguments.verbose)
            reports.append(report)
    _print_totals(reports)
    return int(any(report.disagreements for report in reports))


if __name__ == "__main__":
    sys.exit(main())
