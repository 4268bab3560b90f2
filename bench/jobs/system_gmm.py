"""System GMM from a table to a summary with Windmeijer's errors and specification tests."""

from bench.job import Job
from bench.jobs._system_gmm import PERIODS, gmmjax_program, script_program

UNITS = 5000

JOB = Job(
    f"System GMM, {UNITS:,} units, {PERIODS} periods, table to summary",
    {
        "gmmjax": gmmjax_program(UNITS),
        "gretl": script_program(UNITS, ["gretlcli", "--version"], ["gretlcli", "-b"], ".inp"),
        "plm": script_program(UNITS, ["Rscript", "-e", "library(plm)"], ["Rscript"], ".R"),
    },
)
