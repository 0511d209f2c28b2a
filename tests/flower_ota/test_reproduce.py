import itertools

import pandas as pd
import pytest

from flower_ota.reproduce.accuracy import accuracy_claims, good_rounds
from flower_ota.reproduce.mse import mse_claims
from flower_ota.tasks.image_sets import IMAGE_SETS
from tests.helpers import image_files, write_files


def test_a_reduced_run_makes_every_result(cli, tmp_path):
    for source in IMAGE_SETS.values():
        write_files(
            tmp_path / "data" / source.name / "raw",
            image_files(source, 450, first_label=source.name == "EMNIST"),
        )
    smaller = [
        "data_dir=data",
        "trials=2",
        "rounds=1",
        "network={aps: 4, bs_antennas: 4}",
        "group_overrides.samples_per_device=44",
        "scheme_overrides.max_iterations=12",
    ]
    result = cli("reproduce", *smaller, "--quick", "--workers", 1, "--out", "out")
    assert result.exit_code == 0 and "Reduced run" in result.stdout
    assert (
        len(list(tmp_path.glob("out/figures/*.png"))) == len(list(tmp_path.glob("out/figures/*.pdf"))) == 13
    )
    assert "(reduced)" in (tmp_path / "out/report.html").read_text()
    claims = pd.read_csv(tmp_path / "out/tables/claims.csv")
    assert len(claims) == 22
    assert (claims["Verdict"][-5:] == "holds").all()  # fronthaul and Theorem 1 hold at any size
    assert cli("reproduce", "maps", "--out", "out").exit_code == 2


def test_a_name_makes_one_result(cli, tmp_path):
    assert cli("reproduce", "maps", "--out", "out").exit_code == 0
    assert {path.stem for path in tmp_path.glob("out/figures/*")} == {"map-mode1", "map-mode2"}
    assert "Did you mean 'theorem'" in cli("reproduce", "theorm").stderr


def mse_table(change):
    """Made-up curves for which every claim holds, moved by `change(row)` dB."""
    levels = {"level1": -1, "cellular": -15, "level3": -30}
    rows = []
    for groups, mode, scheme, tco, power in itertools.product(
        (1, 3), (1, 2), levels, (True, False), (0, 20, 30)
    ):
        level = (
            levels[scheme]
            - 5 * (power > 0)
            + 5 * (scheme == "cellular" and mode == 2)
            + 2 * (groups == 3 and not tco)
        )
        row = {
            "groups": groups,
            "mode": mode,
            "scheme": scheme + "-no-tco" * (not tco),
            "max_power_dbm": power,
        }
        rows.append(row | {"mse_db": level + change(row)})
    return pd.DataFrame(rows)


@pytest.mark.parametrize(
    ("change", "failing"),
    [
        (lambda row: 0, []),
        (lambda row: -20 * (row["scheme"] == "level1"), [1, 9]),
        (lambda row: 19 * row["scheme"].startswith("level3"), [0, 8]),
        (lambda row: -2 * (row["max_power_dbm"] == 30), [5, 6]),
        (lambda row: (4 - 2 * row["groups"]) * row["scheme"].endswith("tco"), [2, 7]),
        (lambda row: -3 * (row["mode"] == 2), [3, 4]),
    ],
)
def test_mse_verdicts_follow_the_data(change, failing):
    claims = list(mse_claims(mse_table(change)))
    assert len(claims) == 10 and [index for index, claim in enumerate(claims) if not claim.holds] == failing


@pytest.mark.parametrize(
    ("level3", "cellular", "failing"), [(0.7, 0.2, []), (0.8, 0.7, [2, 3, 5]), (0.1, 0.3, [0, 1, 4])]
)
def test_accuracy_verdicts_follow_the_data(level3, cellular, failing):
    schemes = {"error-free": (0.8, 0), "level3": (level3, 1), "cellular": (cellular, 2), "level1": (0.15, 3)}
    rows = [
        (groups, mode, "task", trial, scheme, accuracy - 0.01 * mode, mse * (1 + mode / 10))
        for groups, mode, trial, (scheme, (accuracy, mse)) in itertools.product(
            (1, 3), (1, 2), (0, 1), schemes.items()
        )
    ]
    final = pd.DataFrame(
        rows, columns=["groups", "mode", "group", "trial", "scheme", "test_accuracy", "first_mse"]
    )
    claims = list(accuracy_claims(final))
    assert len(claims) == 6 and [index for index, claim in enumerate(claims) if not claim.holds] == failing
    assert len(list(accuracy_claims(final.query("groups == 3")))) == 2


@pytest.mark.parametrize(
    ("power", "verdict"),
    [
        (0, "depends on a choice of ours: the threshold and the powers. It fails only at 0 dBm, and turns"),
        (20, "does not hold"),
        (None, "holds"),
    ],
)
def test_a_miss_away_from_the_papers_power_is_put_down_to_us(power, verdict):
    table = mse_table(lambda row: 1.5 * (row["scheme"] == "level3-no-tco" and row["max_power_dbm"] == power))
    assert list(mse_claims(table))[2].verdict.startswith(verdict)


@pytest.mark.parametrize(("level3", "said"), [([0.4, 0.7, 0.3], "through round 20."), ([0.1, 0.2, 0.3], "")])
def test_an_accuracy_that_falls_late_is_put_down_to_our_number_of_rounds(level3, said):
    rows = [
        (3, 1, "task", 10 * (index + 1), scheme, accuracy)
        for scheme, curve in {"error-free": [0.4, 0.8, 0.9], "level3": level3}.items()
        for index, accuracy in enumerate(curve)
    ]
    turns = good_rounds(
        3, pd.DataFrame(rows, columns=["groups", "mode", "group", "round", "scheme", "accuracy"])
    )
    assert turns.endswith(said) and bool(turns) == bool(said)
