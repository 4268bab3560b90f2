"""A panel with firm and year effects, for gmmjax and pyfixest. Errors are clustered by firm."""

import numpy as np
import pandas as pd

from bench.job import Job, Task

ROWS_OF_A_FIRM, YEARS = 50, 50
TERMS = ["w", "x"]


def simulate(rows: int) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    firms = rows // ROWS_OF_A_FIRM
    firm, year = rng.integers(firms, size=rows), rng.integers(YEARS, size=rows)
    effect = (rng.normal(size=firms)[firm] + rng.normal(size=YEARS)[year]) / 2
    w, z1, z2, u, v = rng.normal(size=(5, rows))
    x = (z1 + z2 + u + v + effect) / 2
    table = pd.DataFrame({"firm": firm, "year": year, "w": w, "z1": z1, "z2": z2, "x": x})
    mean = np.exp(0.3 * x + 0.2 * w + effect)
    return table.assign(y=x + w / 2 + effect + u, count=rng.poisson(mean))


def with_gmmjax(rows: int, is_poisson: bool) -> Task:
    import gmmjax as gj

    table = simulate(rows)
    model = gj.models.exponential if is_poisson else gj.models.iv
    formula = "count ~ w + x" if is_poisson else "y ~ w + [x ~ z1 + z2]"

    def answer(result: gj.Result) -> tuple[np.ndarray, np.ndarray]:
        errors = gj.with_se(result, small_sample=True).flat_std_errors
        return np.asarray(result.estimates), np.asarray(errors)

    def run() -> gj.Result:
        result = model(formula, table, absorb=["firm", "year"], cov=gj.Cluster("firm"))
        result.vcov.block_until_ready()
        return result

    return Task(run, answer)


def with_pyfixest(rows: int, is_poisson: bool) -> Task:
    import pyfixest

    table = simulate(rows)
    model = pyfixest.fepois if is_poisson else pyfixest.feols
    formula = "count ~ w + x | firm + year" if is_poisson else "y ~ w | firm + year | x ~ z1 + z2"
    return Task(
        lambda: model(formula, table, vcov={"CRV1": "firm"}),
        answer=lambda fit: (fit.coef()[TERMS], fit.se()[TERMS]),
    )


def job(rows: int, is_poisson: bool, has_peer: bool = True) -> Job:
    programs = {"gmmjax": lambda: with_gmmjax(rows, is_poisson)}
    if has_peer:
        programs["pyfixest"] = lambda: with_pyfixest(rows, is_poisson)
    effects = f"{rows // ROWS_OF_A_FIRM:,} firm and {YEARS} year effects"
    title = f"{'Poisson' if is_poisson else 'IV'}, n = {rows:,}, {effects}"
    return Job(title, programs, repeats=3 if has_peer else 1)
