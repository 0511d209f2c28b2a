"""Fixtures for all tests. Nothing that they start calls an outside host."""

import os
from pathlib import Path

os.environ.update(
    FLWR_TELEMETRY_ENABLED="0",
    FLWR_DISABLE_UPDATE_CHECK="1",
    FLWR_DISABLE_RUNTIME_DEPENDENCY_INSTALLATION="1",
    RAY_USAGE_STATS_ENABLED="0",
    RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER="0",
    OPENBLAS_NUM_THREADS="1",
    OMP_NUM_THREADS="1",
)

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")


def _folder_from(variable):
    if not os.environ.get(variable):
        pytest.skip(f"{variable} is not set")
    return Path(os.environ[variable]).resolve()


@pytest.fixture(scope="session")
def vectors():
    """The folder of known answers."""
    return _folder_from("FLOWER_OTA_TEST_VECTORS")


@pytest.fixture(scope="session")
def real_data():
    """A data folder with the real MNIST, Fashion-MNIST and EMNIST letters."""
    return _folder_from("FLOWER_OTA_TEST_DATA")


@pytest.fixture
def cli(monkeypatch, tmp_path):
    """Runs the command line in this process, in an empty folder."""
    from typer.testing import CliRunner

    from flower_ota.cli import app

    monkeypatch.chdir(tmp_path)
    return lambda *words: CliRunner().invoke(app, [str(word) for word in words], catch_exceptions=False)


@pytest.fixture(autouse=True)
def no_report_fails(caplog):
    """A run only warns when its report fails. A test that expects this calls `caplog.clear()`."""
    yield
    messages = [record.getMessage() for record in caplog.get_records("setup") + caplog.get_records("call")]
    assert not [message for message in messages if message.startswith("The report could not be made")]


@pytest.fixture
def no_report(monkeypatch):
    """Skips drawing the report, which takes longer than a small run."""
    monkeypatch.setattr("flower_ota.report.page.write_report", lambda folders, out: out)
