"""A conditional likelihood-ratio set for the return to schooling, with 15 controls."""

from bench.job import Job, Task

REGIONS = range(2, 10)
CONTROLS = ["const", "exper", "expersq", "black", "smsa", "south", "smsa66"]
CONTROLS += [f"region{i}" for i in REGIONS]


def with_gmmjax() -> Task:
    import gmmjax as gj

    table = gj.datasets.load("card").assign(const=1.0, expersq=lambda t: t["exper"] ** 2)
    table = table.assign(**{f"region{i}": 1.0 * (table["region"] == i) for i in REGIONS})
    moments = gj.Instrumented(
        lambda p, d: d["lwage"] - p["educ"] * d["educ"] - d[CONTROLS] @ p["controls"],
        [*CONTROLS, "nearc2", "nearc4"],
    )
    start = {"educ": 0.0, "controls": [0.0] * len(CONTROLS)}
    result = gj.fit(moments, table, start, cov=gj.Homoskedastic())
    return Task(
        lambda: gj.confidence_set(result, "educ", statistic="clr"),
        answer=lambda region: (region.intervals[0], [result.std_errors["educ"]] * 2),
    )


JOB = Job("A CLR set on the Card data", {"gmmjax": with_gmmjax}, repeats=5)
