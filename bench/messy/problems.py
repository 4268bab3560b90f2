"""Problems by their ids: `12.3` is data set 3 of design 12."""

import itertools
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from bench.messy.designs import Design, designs
from bench.messy.verdicts import Verdict, judge


class Problem(NamedTuple):
    seed: int
    number: int
    data_set: int
    design: Design

    @property
    def id(self) -> str:
        return f"{self.number}.{self.data_set}"


def problems(seed: int, data_sets: int = 12) -> Iterator[Problem]:
    """Without end. A design shares one compiled program among its data sets."""
    for number, design in enumerate(designs(seed)):
        # Options that are refused are refused on any data, so they count once.
        count = 1 if design.refusals() else min(4, data_sets) if design.flaw else data_sets
        yield from (Problem(seed, number, data_set, design) for data_set in range(count))


def named(seed: int, ids: list[str], data_sets: int = 12) -> list[Problem]:
    """The problems with these ids. A design's number stands for all of its data sets."""
    last = max(int(name.partition(".")[0]) for name in ids)
    candidates = itertools.takewhile(lambda p: p.number <= last, problems(seed, data_sets))
    return [p for p in candidates if p.id in ids or str(p.number) in ids]


def run(chosen: Iterable[Problem]) -> Iterator[tuple[Problem, Verdict]]:
    for problem in chosen:
        rng = np.random.default_rng([problem.seed, problem.number, problem.data_set])
        yield problem, judge(problem.design, rng)
