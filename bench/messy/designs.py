"""Designs: the options and the kinds of mess that a group of data sets share."""

import itertools
import random
from collections.abc import Iterator
from dataclasses import dataclass, fields, replace

TILTED = ("el", "et", "hellinger", "etel")
EFFICIENT = ("twostep", "iterated", "cue", *TILTED)
FACTORS = {
    "method": ("onestep", *EFFICIENT, "liml", "diagonal", "regularized"),
    "cov": ("robust", "centred", "homoskedastic", "cluster", "twoway", "hac", "automatic"),
    "se": ("sandwich", "efficient", "weight", "windmeijer", "misspecification"),
    "inference": (
        "with_se",
        "wald_test",
        "lm_test",
        "distance_test",
        "delta_method",
        "overid_test",
        "c_test",
        "moment_tests",
        "hausman_test",
        "stability_test",
        "selection_criteria",
        "weak_id_test",
        "confidence_set",
        "rank_test",
        "bootstrap",
        "quasi_log_density",
        "sensitivity",
        "influence",
        "fragility",
    ),
}
# Each is drawn uniformly from its entries, so one that is repeated is more common.
ENTRIES = ("function", "instrumented", "model", "model", "panel", "panel")
MESS = {
    "is_exponential": (False, False, True),
    "is_exact": (False,) * 7 + (True,),
    "is_jitted": (False, False, True),
    "clusters": ("many", "few", "unequal"),
    "trend": (0, 0, 0, 1, 2, 2),
    "repeated": ("", "", "", "regressor", "instrument"),
    "has_missing": (False, False, True),
    "weights": ("", "", "", "frequency", "frequency", "sampling", "sampling", "fractional"),
    "restriction": ("", "", "", "", "fixed", "constraint", "implied"),
}
RARE = ("", "row", "base row", "cluster", "base cluster", "row instrument", "cluster instruments")
PANEL_MESS = {
    "rare": ("", "early unit", "early unit", "early pair", "late unit"),
    "transform": ("difference", "difference", "orthogonal"),
    "is_system": (False, False, True),
    "is_collapsed": (False, False, True),
    "has_time_effects": (False, True),
}
# What is planted so that no estimate exists, and what the refusal must then say.
FLAWS = {
    "too few clusters": r"clusters",
    "too few rows": r"observations|rows|units",
    "flat criterion": r"clusters|\bflat\b",
    "separation": r"region\[T\.rare\]",
    "undeclared missing": r"\b(y|w2|z1)\b.*missing",
    "collinear": r"identif.*(w1|copy)|(w1|copy).*(identif|collinear)",
    "contradiction": r"constraint",
}
LIGHT = ("with_se", "wald_test", "delta_method")  # these need no more than the estimate's errors
CAUSES = {"centred": "cent", "homoskedastic": "Homoskedastic", "twoway": "[Cc]luster"}

Pair = frozenset[tuple[str, str]]


@dataclass(frozen=True)
class Design:
    """`entry` is `gj.fit` with a plain function or `Instrumented`, a formula, or a panel."""

    method: str = "twostep"
    cov: str = "robust"
    se: str = "sandwich"
    inference: str = "wald_test"
    entry: str = "model"
    is_exponential: bool = False
    is_exact: bool = False
    is_jitted: bool = False
    rare: str = ""
    clusters: str = "many"
    trend: int = 0
    repeated: str = ""
    has_missing: bool = False
    weights: str = ""
    restriction: str = ""
    transform: str = "difference"
    is_system: bool = False
    is_collapsed: bool = False
    has_time_effects: bool = False
    flaw: str = ""

    def __str__(self) -> str:
        shown = [self.entry, self.method, self.cov, self.se, self.inference]
        for option in fields(self)[5:]:
            value = getattr(self, option.name)
            if value != option.default:
                shown.append(option.name if value is True else f"{option.name}={value}")
        return ", ".join(shown)

    def pair(self, first: str, second: str) -> Pair:
        return frozenset((factor, getattr(self, factor)) for factor in (first, second))

    def refusals(self) -> dict[Pair, str]:
        """The pairs of its options that do not go together, with what the refusal must say."""
        method, se, inference, refused = self.method, self.se, self.inference, {}
        is_efficient = method in EFFICIENT
        if method in TILTED and self.cov in CAUSES:
            refused[self.pair("method", "cov")] = CAUSES[self.cov]
        allows_errors = {
            "sandwich": True,
            "efficient": is_efficient,
            "weight": is_efficient or (method == "onestep" and self.entry == "panel"),
            "windmeijer": method in ("twostep", "iterated"),
            "misspecification": method != "liml",
        }
        if not allows_errors[se]:
            refused[self.pair("method", "se")] = se
        needs_weight = inference in ("lm_test", "distance_test", "c_test", "quasi_log_density")
        if needs_weight and not is_efficient:
            refused[self.pair("method", "inference")] = "efficient weight"
        if inference == "stability_test" and self.cov in ("cluster", "twoway"):
            refused[self.pair("cov", "inference")] = "[Cc]luster"
        if inference == "bootstrap" and self.cov == "twoway":
            refused[self.pair("cov", "inference")] = "[Cc]luster"
        return refused

    @property
    def cause(self) -> str:
        """A pattern for the refusal that it must meet. It is empty if there is an answer."""
        return FLAWS[self.flaw] if self.flaw else "|".join(self.refusals().values())

    def covers(self) -> set[Pair]:
        """The pairs that it tests. A refusal tests nothing but its own cause."""
        if self.flaw:
            return set()
        return set(self.refusals()) or {
            self.pair(*two) for two in itertools.combinations(FACTORS, 2)
        }


def all_pairs() -> set[Pair]:
    return {
        frozenset([(first, a), (second, b)])
        for first, second in itertools.combinations(FACTORS, 2)
        for a, b in itertools.product(FACTORS[first], FACTORS[second])
    }


def _is_well_posed(design: Design) -> bool:
    """Whether the mess suits the options, and the manual says what the answer is."""
    d, is_panel = design, design.entry == "panel"
    is_direct = d.entry in ("function", "instrumented")
    is_constrained = d.restriction in ("constraint", "implied")
    has_identity_step = d.entry == "function" and d.method in ("onestep", "twostep")
    has_own_weight = d.method in ("diagonal", "regularized")
    is_differentiated = d.se == "misspecification" or d.inference == "influence"
    needs_surplus = ("overid_test", "c_test", "moment_tests", "hausman_test", "selection_criteria")
    needs_free = ("weak_id_test", "confidence_set", "quasi_log_density")
    ruled_out = [
        # Options that do not apply.
        d.entry == "function" and (d.cov == "homoskedastic" or d.method == "liml"),
        d.method == "liml" and (d.is_exponential or is_constrained),
        d.is_exact and (d.inference in needs_surplus or "instrument" in d.rare),
        is_constrained and d.inference in needs_free,
        d.is_jitted and not (is_direct and d.inference in LIGHT),
        d.clusters != "many" and d.cov != "cluster",
        is_panel and (d.is_exponential or d.is_exact or d.trend > 0),
        is_panel and d.cov not in ("robust", "centred", "cluster"),
        is_panel and (has_own_weight or d.method == "liml" or d.inference == "stability_test"),
        # Problems that have no estimate, which `FLAWS` plants on purpose.
        is_direct and d.repeated == "regressor",
        is_panel and d.clusters == "few",
        d.inference == "stability_test" and (d.rare or d.has_missing),
        d.method in TILTED and (d.clusters == "few" or d.rare in ("row instrument", "late unit")),
        d.method in TILTED and d.rare == "early pair" and d.is_collapsed,
        d.method in TILTED and d.rare == "cluster instruments" and d.cov != "cluster",
        "cluster" in d.rare and d.cov == "twoway",
        d.inference == "confidence_set" and (d.clusters != "many" or d.is_exponential),
        # Estimates that depend on how the moments are written, where the manual leaves that open.
        (has_identity_step or has_own_weight) and d.rare.startswith("base"),
        has_own_weight and (d.rare == "cluster instruments" or d.trend > 0),
        has_own_weight and is_direct and d.repeated,
        has_identity_step and d.trend > (0 if is_differentiated else 1),
        d.has_time_effects and (d.rare == "early pair" or (d.is_system and d.rare)),
    ]
    return not any(ruled_out)


def _with_mess(design: Design, rng: random.Random, **required: object) -> Design:
    for attempt in range(100_000):
        # An entry is given many tries, or the one with the fewest limits would crowd out the rest.
        if attempt % 500 == 0:
            entry = rng.choice(ENTRIES)
        drawn = {name: rng.choice(levels) for name, levels in MESS.items()}
        drawn |= {"entry": entry} | required
        own = PANEL_MESS if drawn["entry"] == "panel" else {"rare": RARE}
        drawn |= {name: rng.choice(levels) for name, levels in own.items()}
        messy = replace(design, **drawn | required)
        if _is_well_posed(messy):
            return messy
    raise ValueError(f"No mess suits {design} with {required}.")


def _covering(rng: random.Random) -> list[Design]:
    """Greedily, designs that cover every pair: by an answer if it can have one, else a refusal."""
    combinations = itertools.product(*FACTORS.values())
    candidates = [Design(*levels, entry="instrumented") for levels in combinations]
    rng.shuffle(candidates)
    # These errors take the longest to compile, so they are chosen only where they add a pair.
    candidates.sort(key=lambda design: design.se == "misspecification")
    chosen, uncovered = [], all_pairs()
    for refusals in (0, 1):
        covers = [(d, d.covers()) for d in candidates if len(d.refusals()) == refusals]
        for gain in range(6, 0, -1):
            for design, pairs in covers:
                if len(pairs & uncovered) >= gain:
                    chosen.append(design if refusals else _with_mess(design, rng))
                    uncovered -= pairs
    return chosen


def _flawed(rng: random.Random) -> list[Design]:
    """Each flaw through each entry that it applies to, with nothing else in the way."""
    inverting = ("twostep", "iterated", "cue", "el", "et")
    direct = [Design(entry=entry) for entry in ("function", "instrumented")]
    rows = [*direct, Design()]
    every = [*rows, Design(entry="panel")]
    flawed = [
        *(replace(d, flaw="too few clusters", cov="cluster", clusters="too few") for d in every),
        *(replace(d, flaw="too few rows") for d in (*direct, Design(entry="panel"))),
        *(replace(d, flaw="separation", is_exponential=True, is_exact=True) for d in rows),
        Design(flaw="separation", is_exponential=True),
        *(replace(d, flaw="undeclared missing", has_missing=True) for d in every),
        *(replace(d, flaw="collinear", repeated="regressor") for d in direct),
        *(replace(d, flaw="contradiction", restriction="contradiction") for d in every),
    ]
    flat = {"method": "cue", "cov": "cluster", "clusters": "one each", "flaw": "flat criterion"}
    flawed = [replace(design, method=rng.choice(inverting)) for design in flawed]
    return [*flawed, *(replace(design, **flat) for design in rows)]


def _common(rng: random.Random) -> Iterator[Design]:
    """Without end, the options that most people use, with each rare thing in turn."""
    situations = [
        *({"entry": "panel", "rare": rare} for rare in PANEL_MESS["rare"]),
        *({"entry": "model", "rare": rare} for rare in RARE[1:3]),
        *({"entry": "model", "rare": rare, "cov": "cluster"} for rare in RARE[3:]),
        *({"entry": "function", "rare": rare, "cov": "cluster"} for rare in ("row", "cluster")),
        *({"entry": "instrumented", "rare": rare, "is_jitted": True} for rare in RARE[1:5]),
        {
            "entry": "model",
            "rare": "",
            "cov": "cluster",
            "clusters": "too few",
            "method": "onestep",
        },
    ]
    for situation in itertools.cycle(situations):
        method = situation.get("method") or rng.choice(("onestep", "twostep", "twostep"))
        second_form = "weight" if situation["entry"] == "panel" else "sandwich"
        se = rng.choice(("sandwich", "windmeijer" if method == "twostep" else second_form))
        design = Design(method, rng.choice(("robust", "cluster")), se, rng.choice(LIGHT))
        yield _with_mess(design, rng, **situation)


def designs(seed: int) -> Iterator[Design]:
    """An endless sequence, which begins with designs that cover every pair and every flaw."""
    rng = random.Random(seed)
    common = _common(rng)
    first = [*_covering(rng), *_flawed(rng), *itertools.islice(common, 28)]
    rng.shuffle(first)
    return itertools.chain(first, common)
