"""A quick sample of `python -m bench.generated`, and checks that it can tell right from wrong."""

import os

import jax
import jax.numpy as jnp
import pytest

import gmmjax as gj
from bench.generated.blocks import BLOCKS, Block, Shape
from bench.generated.checks import check
from bench.generated.fits import SWITCH
from bench.generated.functions import Design, design_for

# Each kind is spelled out, so that a new block does not change what these tests cover.
SAMPLE = [
    Design(("while_fixed_point",), ("interp",), is_refit=True),
    Design(("scan_with_outputs",), ("switch_out_of_range",), "onestep", parameter_unit=1e6),
    Design(("custom_root", "nan_in_unused_branch_of_parameters"), ("linalg_solve",)),
    Design(("take_with_modes", "at_set"), second_parameter="outer intercept", moment_unit=1e-8),
    Design(("custom_vjp", "nan_in_unused_branch_of_data"), ("log_gamma",)),
    Design(("max_and_clip",), ("underflowing_term",), "et", is_overidentified=True),
    Design(("indicator",), ("digitize_data",)),
    Design(("nested_jit",), ("at_apply_and_max",), is_overidentified=True, is_study=True),
]


@pytest.mark.parametrize("design", SAMPLE, ids=str)
def test_the_shortcuts_change_no_answer(design):
    report = check(0, design)
    assert report.disagreements == []
    assert set(report.statuses) == {"CONVERGED"}


def test_a_wrong_custom_derivative_is_reported(monkeypatch):
    @jax.custom_jvp
    def sinh(u):
        return jnp.sinh(u)

    sinh.defjvps(lambda tangent, _, u: 1.0001 * jnp.cosh(u) * tangent)
    monkeypatch.setitem(BLOCKS, "wrong", Block(lambda u, _: sinh(u), Shape.SMOOTH, 0.0))
    disagreements = check(0, Design(("wrong",))).disagreements
    assert [text.partition(":")[0] for text in disagreements] == ["jacobian", "jacobian"]


def test_a_difference_between_the_paths_is_reported(monkeypatch):
    fit = gj.fit

    def shifted_by_the_shortcuts(moments, data, *args, **kwargs):
        shift = 0.0 if SWITCH in os.environ else 1e-4
        return fit(moments, data | {"y": data["y"] + shift}, *args, **kwargs)

    monkeypatch.setattr(gj, "fit", shifted_by_the_shortcuts)
    disagreements = check(0, Design(("affine",))).disagreements
    assert {"estimates", "mean_moments"} <= {text.partition(":")[0] for text in disagreements}


def test_the_full_run_covers_every_block_and_every_kind_of_fit():
    designs = [design_for(seed) for seed in range(1000)]
    assert {name for design in designs for name in design.blocks} == set(BLOCKS)
    assert {design.method for design in designs} == {"onestep", "twostep", "cue", "et"}
    assert len({design.flaw for design in designs}) == 4
    assert any(design.is_study for design in designs)
    assert len(set(designs)) > 950  # and those that share a design differ in constants and data
