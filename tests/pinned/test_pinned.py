"""A seed gives the results that it gave in earlier releases."""

import pandas as pd
import pytest

from flower_ota.config.schemes import presets
from tests.pinned.experiments import EXPERIMENTS, FOLDER, metrics_of


@pytest.mark.parametrize("name", EXPERIMENTS)
def test_the_results_are_the_stored_ones(name, tmp_path, no_report):
    stored = pd.read_csv(FOLDER / f"{name}.csv")
    metrics = metrics_of(name, tmp_path)[stored.columns]
    # A device at its power limit has a peak of 0 dB, where only an absolute tolerance has a meaning.
    peak = "peak_block_power_db"
    pd.testing.assert_series_equal(metrics.pop(peak), stored.pop(peak), check_dtype=False, atol=0.005)
    pd.testing.assert_frame_equal(metrics, stored, check_dtype=False, rtol=1e-3, atol=1e-20)


def test_every_preset_is_pinned():
    assert set(pd.read_csv(FOLDER / "presets.csv")["scheme"]) == set(presets())
