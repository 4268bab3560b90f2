"""A small fit as in a notebook: a pandas table, and a new lambda on every call."""

from importlib import util
from pathlib import Path
from typing import Any

from bench.job import Job, Task
from bench.jobs import _iv

EXOGENOUS = ["const", "exper", "expersq"]
REGRESSORS = [*EXOGENOUS, "educ"]
INSTRUMENTS = [*EXOGENOUS, "motheduc", "fatheduc", "huseduc"]


def workers() -> Any:
    """Read from the package's file, since importing gmmjax would add JAX to the peer's memory."""
    import pandas as pd

    table = pd.read_csv(Path(util.find_spec("gmmjax").origin).parent / "datasets/data/mroz.csv")
    return table.query("inlf == 1").assign(const=1.0, expersq=lambda t: t["exper"] ** 2)


def with_gmmjax() -> Task:
    import jax

    import gmmjax as gj

    table = workers()

    def run() -> gj.Result:
        moments = gj.Instrumented(lambda b, d: d["lwage"] - d[REGRESSORS] @ b, INSTRUMENTS)
        return jax.block_until_ready(gj.fit(moments, table, [0.0] * len(REGRESSORS)))

    return Task(run, answer=lambda result: (result.params, result.std_errors))


def with_linearmodels() -> Task:
    table = workers()
    columns = {"y": "lwage", "x": REGRESSORS, "z": INSTRUMENTS}
    data = {key: table[names].to_numpy() for key, names in columns.items()}
    return _iv.linearmodels_task(data, estimator="IVGMM", exogenous=len(EXOGENOUS))


JOB = Job(
    "Two-step on the Mroz data, with a fresh lambda each call",
    {"gmmjax": with_gmmjax, "linearmodels": with_linearmodels},
    repeats=50,
)
