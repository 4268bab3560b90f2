"""The coverage table of docs/size-and-coverage.md: python -m bench.panel_intervals [reps]"""

import sys

import pandas as pd

from gmmjax.studies import panel_intervals


def main(reps: int = 2000) -> None:
    tables = {
        periods: panel_intervals.coverage(panel_intervals.run(periods, reps=reps, progress=False))
        for periods in range(3, 12)
    }
    table = pd.concat(tables, names=["T"])
    for column in ("coverage90", "coverage95", "failures"):
        print(f"\n{column}\n{table[column].unstack('T', sort=False).round(3).to_string()}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
