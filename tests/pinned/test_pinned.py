"""A seed gives the results that it gave in earlier releases."""

import pandas as pd
import pytest

from flower_ota.config.schemes import presets
from tests.pinned.experiments import EXPERIMENTS, FOLDER, metrics_of

# Float32 rounds an exact link's average by a relative squared error of about 1e-15, which each processor does
# in its own way.
ROUNDING = 1e-13


def without_rounding(metrics):
    """Return the metrics with 0 for an error that is nothing but rounding."""
    metrics = metrics.copy()
    metrics.loc[metrics["relative_error"] < ROUNDING, ["mse_measured", "relative_error"]] = 0.0
    return metrics


@pytest.mark.parametrize("name", EXPERIMENTS)
def test_the_results_are_the_stored_ones(name, tmp_path, no_report):
    stored = without_rounding(pd.read_csv(FOLDER / f"{name}.csv"))
    metrics = without_rounding(metrics_of(name, tmp_path)[stored.columns])
    # A device at its power limit has a peak of 0 dB, where only an absolute tolerance has a meaning.
    peak = "peak_block_power_db"
    pd.testing.assert_series_equal(metrics.pop(peak), stored.pop(peak), check_dtype=False, atol=0.005)
    pd.testing.assert_frame_equal(metrics, stored, check_dtype=False, rtol=1e-3, atol=1e-20)


def test_every_preset_is_pinned():
    assert set(pd.read_csv(FOLDER / "presets.csv")["scheme"]) == set(presets())
