import subprocess
import sys

import numpy as np
import pytest
from scipy.io import loadmat, savemat

from tests.channel.dense import Dense
from tests.channel.problems import random_problem


def arrays_of(problem):
    keys = ("h_hat", "error_cov", "group", "max_power", "weight", "noise_power")
    return {key: getattr(problem, key) for key in keys} | {
        "gamma": problem.target / 2,
        "nu": 2 + 0 * problem.target,
    }


@pytest.mark.parametrize(
    "scheme", ["level1", "level2", "level3", "level3-no-tco", "cellular", "cellular-no-tco"]
)
def test_it_matches_the_known_answers(cli, vectors, scheme):
    words = ["--scheme", scheme, "max_iterations=25", "tolerance=0", "--out", "out.npz"]
    assert cli("design", vectors / "design_problem.npz", *words).exit_code == 0
    known, found = np.load(vectors / "design_answers.npz"), np.load("out.npz")
    for key in ("b", "v", "mse"):
        expected = known[f"{scheme}/{key}"]
        np.testing.assert_allclose(found[key], expected, rtol=1e-6, atol=1e-8 * np.abs(expected).max())


@pytest.mark.parametrize(
    ("sizes", "sites", "antennas"), [((2, 3), 3, 2), ((2, 1), 3, 1), ((2,), 1, 1), ((1,), 1, 1), ((1,), 2, 3)]
)
def test_matlab_files_with_dropped_dimensions_and_labels_from_1(cli, sizes, sites, antennas):
    problem = random_problem(0, sizes, sites, antennas)
    arrays = arrays_of(problem) | {"group": problem.group + 1.0}
    for key in ("h_hat", "error_cov"):
        while arrays[key].ndim > 2 and arrays[key].shape[-1] == 1:
            arrays[key] = arrays[key][..., 0]
    savemat("in.mat", arrays)
    assert (
        cli(
            "design", "in.mat", "--scheme", "Level3", "max_iterations=3", "tolerance=0", "--out", "out.mat"
        ).exit_code
        == 0
    )
    dense, found = Dense(problem), loadmat("out.mat")
    b, v = dense.alternate(3)
    np.testing.assert_allclose(found["b"].ravel(), b)
    np.testing.assert_allclose(found["v"], dense.padded(v))
    np.testing.assert_allclose(found["mse"].ravel(), dense.mse(b, v))


PROBLEM = random_problem()


@pytest.mark.parametrize(
    ("change", "words", "message"),
    [
        ({"gamma": np.ones(4)}, [], "gamma has the shape (4,)"),
        ({"gamma": np.ones((3, 3))}, [], "gamma has the shape (3, 3)"),
        ({"error_cov": PROBLEM.error_cov[:, :2]}, [], "Give (K, L, N, N) = (9, 4, 3, 3)"),
        ({"h_hat": PROBLEM.h_hat * np.nan}, [], "h_hat holds NaN"),
        (
            {"error_cov": -PROBLEM.error_cov},
            [],
            "error_cov[0, 0] (counted from 0) is not positive semidefinite",
        ),
        ({"error_cov": np.triu(PROBLEM.error_cov)}, [], "is not Hermitian"),
        ({"noise_power": -96}, [], "powers are linear"),
        ({"nu": None}, [], "it has no nu"),
        ({"nu": np.array([{}] * 9)}, [], "cannot be read"),
        ({}, ["symbols=correlated"], "no symbol_correlation"),
        ({}, ["tolerence=0"], "Did you mean 'tolerance'"),
        ({}, ["name=x"], "name: this key is not known"),
    ],
)
def test_bad_input_gets_status_2_and_writes_nothing(cli, tmp_path, change, words, message):
    np.savez(
        "in.npz", **{key: value for key, value in (arrays_of(PROBLEM) | change).items() if value is not None}
    )
    result = cli("design", "in.npz", "--scheme", "level3", *words, "--out", "out.npz")
    assert result.exit_code == 2 and message in result.stderr
    assert not (tmp_path / "out.npz").exists()


def designed(cli, arrays, *words):
    savemat("in.mat", arrays)
    result = cli("design", "in.mat", "--scheme", "level3", *words, "--out", "out.mat")
    return result, loadmat("out.mat")["v"] if result.exit_code == 0 else None


@pytest.mark.parametrize("in_struct", [False, True])
def test_short_forms_mean_what_the_long_ones_do(cli, in_struct):
    full = arrays_of(PROBLEM) | {
        "max_power": np.full(9, 2.0),
        "error_cov": 0 * PROBLEM.error_cov,
        "weight": [1] * 3,
    }
    brief = {key: value for key, value in full.items() if key != "weight"} | {"max_power": 2, "error_cov": 0}
    expected = designed(cli, full)[1]
    result, found = designed(cli, {"params": brief} if in_struct else brief)
    assert expected.any() and np.array_equal(found, expected) and not result.stderr


def test_stacked_channels_are_refused_with_a_reshape_that_works(cli):
    stacked = PROBLEM.h_hat.reshape(9, -1).T
    message = designed(cli, arrays_of(PROBLEM) | {"h_hat": stacked})[0].stderr
    assert "h_hat has the shape (12, 9)" in message and "h_hat.T.reshape(K, L, N)" in message
    np.testing.assert_array_equal(stacked.T.reshape(9, 4, 3), PROBLEM.h_hat)


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"H": np.ones((2, 3)), "note": "text"}, "The file holds: H (2, 3), note (not numeric)."),
        ({"a": arrays_of(PROBLEM), "b": arrays_of(PROBLEM)}, "a.h_hat and b.h_hat could each be h_hat"),
        (
            {key.replace("weight", "weights"): x for key, x in arrays_of(PROBLEM).items()},
            "has weights, but no weight",
        ),
    ],
)
def test_a_refusal_says_what_the_file_holds(cli, arrays, message):
    assert message in designed(cli, arrays)[0].stderr


def test_a_search_that_the_absolute_tolerance_cuts_short_gets_a_warning_whose_mends_work(cli):
    tiny = arrays_of(PROBLEM) | {"nu": 1e-6}
    assert "stopped after iteration 1" in designed(cli, tiny)[0].stderr
    for mend in ("tolerance=1e-22", "solver=quasi-newton"):
        assert not designed(cli, tiny, mend)[0].stderr


@pytest.mark.parametrize(
    "words", [["--help"], ["design", "in.npz", "--scheme", "level3", "--out", "out.npz"]]
)
def test_it_imports_neither_torch_nor_flwr(tmp_path, words):
    np.savez(tmp_path / "in.npz", **arrays_of(PROBLEM))
    command = [sys.executable, "-X", "importtime", "-m", "flower_ota", *words]
    log = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True).stderr
    imported = {line.rpartition("|")[2].strip() for line in log.splitlines()}
    assert "typer" in imported and not imported & {"torch", "flwr"}
