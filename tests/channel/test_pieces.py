"""A new solver or combiner is a function and a line in its table."""

import numpy as np
import pytest

from flower_ota.channel.design.blocks import design_blocks
from flower_ota.channel.design.choose import design
from flower_ota.channel.design.pieces import COMBINERS, SOLVERS, Combiner, Solver
from flower_ota.channel.scheme import Scheme
from tests.channel.problems import gaussian, random_problem


def quarter_power(problem, serves=None, real_part=False):
    return np.sqrt(problem.max_power) / 2 + 0j


def matched_filter(problem, b, serves=None):
    return np.tensordot(problem.targets * b, problem.h_hat, axes=1)


@pytest.mark.parametrize("same_in_all_blocks", [False, True])
def test_a_solver_in_the_table_gives_the_design_of_the_same_function_as_a_hook(
    same_in_all_blocks, monkeypatch
):
    solver = Solver(quarter_power, same_in_all_blocks=same_in_all_blocks)
    monkeypatch.setitem(SOLVERS, "quarter-power", solver)
    problem = random_problem()
    h = gaussian(np.random.default_rng(0), 3, *problem.h_hat.shape)
    listed = design_blocks(problem, Scheme(solver="quarter-power"), h, h, None)
    hooked = design_blocks(problem, Scheme(solver=quarter_power), h, h, None)
    np.testing.assert_allclose(abs(listed.b) ** 2, np.tile(problem.max_power / 4, (3, 1)))
    np.testing.assert_allclose(listed.v, hooked.v)
    np.testing.assert_allclose(listed.mse, hooked.mse)
    assert len(listed.designs) == (0 if same_in_all_blocks else 3)


def test_a_combiner_in_the_table_is_given_the_coefficients_of_the_solver(monkeypatch):
    monkeypatch.setitem(COMBINERS, "matched-filter", Combiner(matched_filter))
    problem = random_problem()
    chosen = design(problem, Scheme(solver=quarter_power, combiner="matched-filter"))
    np.testing.assert_allclose(chosen.v, matched_filter(problem, quarter_power(problem)))
