"""Fit generated, messy problems, and compare each with an oracle or an invariance."""

import argparse
import itertools
import os
import sys
import time
from collections import Counter
from importlib.metadata import version

from threadpoolctl import threadpool_limits

from bench.messy.designs import all_pairs
from bench.messy.problems import Problem, named, problems, run
from bench.messy.verdicts import Outcome, Verdict


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m bench.messy", description=__doc__)
    parser.add_argument("--count", type=int, default=3000, help="how many problems")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--data-sets", type=int, default=12, help="how many for each design")
    parser.add_argument("--only", metavar="IDS", help="problems or designs, such as 12.3,40")
    parser.add_argument("--shard", default="1/1", metavar="i/n", help="part i of n, from 1")
    arguments = parser.parse_args()
    part, _, parts = arguments.shard.partition("/")
    if not (part.isdigit() and parts.isdigit() and 1 <= int(part) <= int(parts)):
        parser.error("--shard must be like 1/2 or 2/2")
    if min(arguments.count, arguments.data_sets) < 1:
        parser.error("--count and --data-sets must be positive")
    arguments.part, arguments.parts = int(part), int(parts)
    return arguments


def _compile_quickly() -> None:
    """Compiling takes most of the time. XLA reads its flags at the first computation."""
    flags = "--xla_backend_optimization_level=0"
    if version("jaxlib").startswith("0.10."):  # later, this flag is unknown and so fatal
        flags += " --xla_cpu_use_fusion_emitters=false"
    os.environ.setdefault("XLA_FLAGS", flags)


def _report_pairs(chosen: list[Problem]) -> None:
    every = all_pairs()
    uncovered = every.difference(*(problem.design.covers() for problem in chosen))
    print(
        f"Pairs of options covered, over all shards: {len(every) - len(uncovered)} of {len(every)}"
    )
    names = sorted(" with ".join(f"{k}={v}" for k, v in sorted(pair)) for pair in uncovered)
    for name in names[:20]:
        print(f"  not covered: {name}")
    if len(names) > 20:
        print(f"  and {len(names) - 20} more")


def _report_counts(verdicts: list[Verdict]) -> None:
    counts = Counter(verdict.outcome for verdict in verdicts)
    for outcome in Outcome:
        print(f"{counts[outcome]:6,}  {outcome}")
    print(f"Right, with some figures checked by invariance: {sum(v.used_twin for v in verdicts):,}")
    print(f"Data sets that the oracle set aside: {sum(v.redraws for v in verdicts):,}")


def main() -> int:
    arguments, began = _arguments(), time.perf_counter()
    _compile_quickly()
    if arguments.only:
        chosen = named(arguments.seed, arguments.only.split(","), arguments.data_sets)
    else:
        endless = problems(arguments.seed, arguments.data_sets)
        chosen = list(itertools.islice(endless, arguments.count))
    shard = [p for p in chosen if p.number % arguments.parts == arguments.part - 1]
    if not shard:
        sys.exit("No problem has been chosen. Check --only and --shard.")

    verdicts, shown = [], None
    with threadpool_limits(1):
        for problem, verdict in run(shard):
            verdicts.append(verdict)
            if verdict.is_failure:
                if shown != problem.number:
                    shown = problem.number
                    print(f"Design {shown}: {problem.design}")
                print(f"  {problem.id} {verdict.outcome}: {verdict.detail}", flush=True)

    designs, seconds = len({p.number for p in shard}), time.perf_counter() - began
    print(f"\n{len(shard):,} problems of {designs} designs, seed {arguments.seed}, {seconds:.0f} s")
    _report_counts(verdicts)
    if not arguments.only:
        _report_pairs(chosen)
    return int(any(verdict.is_failure for verdict in verdicts))


if __name__ == "__main__":
    sys.exit(main())
