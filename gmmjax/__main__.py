"""The command line: `gmmjax demo` and `gmmjax panel-study`."""

import argparse
import contextlib
import signal
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import gmmjax as gj
from gmmjax._errors import import_extra
from gmmjax.studies import _euler as euler
from gmmjax.studies import panel, panel_intervals

if TYPE_CHECKING:
    import distributed
    import pandas


_SHOWN_COLUMNS = ["median_bias", "median_abs_error", "rmse", "coverage90", "coverage95", "failures"]


def _print_summary(table: "pandas.DataFrame") -> None:
    print(table[_SHOWN_COLUMNS].to_string(float_format="{:.4f}".format))


def _run_demo(args: argparse.Namespace) -> None:
    print("The consumption Euler equation on Hall's monthly data, 1959 to 1997\n")
    for method in euler.METHODS:
        print(euler.estimate(method).summary(), end="\n\n", flush=True)
    print(
        "A dynamic panel with a coefficient of 0.9 and 1,434 units: 500 replications\n", flush=True
    )
    _print_summary(panel.table([7], reps=500))


def _output_paths(out: Path) -> tuple[Path, Path]:
    """The paths of the table and the figure. The table's is tested before the run, so that no work
    is lost."""
    table = out if out.suffix.lower() == ".csv" else out / "panel-study.csv"
    table.parent.mkdir(parents=True, exist_ok=True)
    existed = table.exists()
    table.open("a").close()
    if not existed:
        table.unlink()
    return table, table.with_suffix(".png")


def _run_intervals(
    args: argparse.Namespace, client: "distributed.Client | None", csv: Path
) -> None:
    import pandas

    def coverage(periods: int) -> pandas.DataFrame:
        folder = None if args.checkpoint is None else args.checkpoint / f"T{periods}-intervals"
        study = panel_intervals.run(
            periods,
            reps=args.reps,
            seed=args.seed,
            checkpoint=folder,
            client=client,
            workers=args.workers,
        )
        return panel_intervals.coverage(study)

    table = pandas.concat({periods: coverage(periods) for periods in args.periods}, names=["T"])
    table.to_csv(csv)
    print(f"\n{table.to_string(float_format='{:.4f}'.format)}\n\nWrote {csv}")


def _run_panel_study(args: argparse.Namespace) -> None:
    csv, figure = _output_paths(args.out)
    with contextlib.ExitStack() as stack:
        client = None
        if args.scheduler:
            client = stack.enter_context(import_extra("distributed", "dask").Client(args.scheduler))
        table = panel.table(
            args.periods,
            reps=args.reps,
            estimators=args.estimators,
            seed=args.seed,
            checkpoint=args.checkpoint,
            client=client,
            workers=args.workers,
        )
        table.to_csv(csv)
        _print_summary(table)
        print(f"\nWrote {csv}")
        if args.intervals:
            _run_intervals(args, client, csv.with_stem(f"{csv.stem}-intervals"))
    try:
        panel.figure(table).savefig(figure, dpi=150)
    except ImportError:
        print('For a figure too, install matplotlib: pip install ".[plot]" in a checkout.')
    else:
        print(f"Wrote {figure}")


def _parse_periods(text: str) -> list[int]:
    """Parse numbers of periods, written as `7`, `3,5,7` or `3-11`."""
    try:
        ranges = [[int(end) for end in part.split("-")] for part in text.split(",")]
        periods = [t for ends in ranges for t in range(ends[0], ends[-1] + 1)]
    except ValueError:
        periods = []
    if not periods or min(periods) < 3:
        raise argparse.ArgumentTypeError(f"{text!r}: give numbers from 3 up, as in 7 or 3-11")
    return periods


class _Flatten(argparse.Action):
    """Joins the lists made of each argument, without repeats."""

    def __call__(
        self,
        parser: argparse.ArgumentParser,
        namespace: argparse.Namespace,
        values: Any,
        option_string: str | None = None,
    ) -> None:
        setattr(namespace, self.dest, list(dict.fromkeys(x for part in values for x in part)))


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="gmmjax", description="GMM and its relatives on JAX.")
    parser.add_argument("--version", action="version", version=gj.__version__)
    commands = parser.add_subparsers(required=True, metavar="command")
    demo = commands.add_parser("demo", help="fit an Euler equation, then run a short panel study")
    demo.set_defaults(run=_run_demo)

    study = commands.add_parser("panel-study", help="run the dynamic-panel bias study")
    study.set_defaults(run=_run_panel_study)
    add = study.add_argument
    add("--reps", type=int, default=10_000, help="replications for each T (default: 10000)")
    add(
        "--periods",
        type=_parse_periods,
        nargs="+",
        action=_Flatten,
        default=list(range(3, 12)),
        metavar="T",
        help="numbers of periods, as in 3 7 11 or 3-11 (the default)",
    )
    add(
        "--estimators",
        type=lambda text: text.split(","),
        nargs="+",
        action=_Flatten,
        default=list(panel.ESTIMATORS),
        metavar="METHOD",
        help="methods of gmmjax.fit (default: twostep et)",
    )
    add("--seed", type=int, default=0, help="default: 0")
    add(
        "--out",
        type=Path,
        default=Path("panel-study.csv"),
        help="a .csv file or a folder; the figure goes beside the table (default: panel-study.csv)",
    )
    add("--intervals", action="store_true", help="add Windmeijer, likelihood-ratio and K coverage")
    add("--checkpoint", type=Path, metavar="FOLDER", help="keep finished batches, and resume")
    add("--workers", type=int, help="batches to run at a time (default: one for each core)")
    add("--scheduler", metavar="ADDRESS", help="run on the Dask cluster with this scheduler")
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    args = _parser().parse_args(argv)
    if hasattr(sys.stdout, "reconfigure"):  # a path may have letters that the code page lacks
        sys.stdout.reconfigure(errors="replace")
    try:
        args.run(args)
    except (gj.GMMError, OSError, ImportError) as error:
        print(f"gmmjax: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        hint = " The same command resumes." if getattr(args, "checkpoint", None) else ""
        print(f"Interrupted.{hint}", file=sys.stderr)
        return 128 + signal.SIGINT  # as a shell reports it
    return 0


if __name__ == "__main__":
    sys.exit(main())
