"""Time gmmjax and its peers on the same data, and print a Markdown table.

The exit status is 1 if a program fails or two answers differ.
"""

import argparse
import os
import sys

from bench import jobs, report, runner
from bench.job import SUBJECT


def main(argv: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m bench", description=__doc__)
    available = ", ".join(jobs.names())
    parser.add_argument("jobs", nargs="*", metavar="job", help=f"default: all of {available}")
    parser.add_argument("--one-core", action="store_true", help="pin each program to one core")
    parser.add_argument("--program", action="append", help="run only this program; repeatable")
    parser.add_argument("--against", metavar="COMMIT", help="also run gmmjax as of this commit")
    args = parser.parse_args(argv)

    if args.one_core and not hasattr(os, "sched_setaffinity"):
        parser.error("--one-core needs Linux")
    if unknown := set(args.jobs) - set(jobs.names()):
        parser.error(f"no job named {', '.join(sorted(unknown))}; choose from {available}")
    chosen = {name: jobs.load(name) for name in args.jobs or jobs.names()}
    programs = {program for job in chosen.values() for program in job.programs}
    wanted = set(args.program or programs)
    if unknown := wanted - programs:
        parser.error(
            f"no program named {', '.join(sorted(unknown))}; "
            f"choose from {', '.join(sorted(programs))}"
        )

    print(report.header(one_core=args.one_core), flush=True)
    passed = True
    for name, job in chosen.items():
        outcomes = {
            program: runner.run(name, program, one_core=args.one_core)
            for program in job.programs
            if program in wanted
        }
        if args.against:
            with runner.checked_out(args.against) as root:
                earlier = runner.run(name, SUBJECT, one_core=args.one_core, root=root)
            outcomes[f"{SUBJECT} at {args.against}"] = earlier
        if outcomes:
            print(report.rows(job, outcomes, one_core=args.one_core), flush=True)
            passed &= report.passed(job, outcomes)
    print(f"\n{report.LEGEND}")
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())
