"""The peak memory of system GMM, where the instruments as one array would take 2.9 GB."""

from bench.job import Job
from bench.jobs._system_gmm import PERIODS, gmmjax_program

UNITS = 200_000

JOB = Job(
    f"System GMM, {UNITS:,} units, {PERIODS} periods, table to summary",
    {"gmmjax": gmmjax_program(UNITS)},
    repeats=1,
)
