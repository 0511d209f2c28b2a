"""Sweeps and settings that would change nothing."""

import re

import pytest

from flower_ota import InputError, load_config, read_metrics, run_experiment
from flower_ota.config.effects import Effects
from flower_ota.config.jobs import plan_jobs
from flower_ota.config.shipped import shipped_configs
from flower_ota.results.folder import ResultsFolder

BASE = {"rounds": 2, "schemes": ["error-free", "level3"], "groups": {"w": {"task": "wine", "devices": 2}}}
OWN_POWER = "schemes=[error-free, {name: x, max_power_dbm: 0}]"


def effects(*words, config=BASE):
    experiment = load_config(config, words)
    return Effects(experiment, plan_jobs(experiment), "local")


@pytest.mark.parametrize(
    ("key", "values", "words", "reason"),
    [
        (
            "groups.w.learning_rate",
            "1, 2",
            ["group_overrides.learning_rate=3"],
            "group_overrides.learning_rate wins",
        ),
        (
            "groups.w.devices",
            "1, 2",
            ["sweep.group_overrides.devices=[3, 4]"],
            "group_overrides.devices wins",
        ),
        (
            "groups.w",
            "{dropout: 0}, {dropout: 1}",
            ["group_overrides.dropout=0.5"],
            "group_overrides.dropout wins",
        ),
        ("radio.max_power_dbm", "1, 2", [OWN_POWER], "schemes.x.max_power_dbm wins"),
        ("radio.max_power_dbm", "1, 2", ["groups.w.max_power_dbm=0"], "groups.w.max_power_dbm wins"),
        (
            "radio.pilot_power_dbm",
            "1, 2",
            ["schemes=[{name: x, pilot_power_dbm: 0}]"],
            "own pilot_power_dbm wins",
        ),
        ("groups.w.dirichlet_alpha", "1, 2", [], "groups.w.partition is iid"),
        ("group_overrides.shards_per_device", "1, 2", [], "partition is iid"),
        (
            "groups.w.batch_size",
            "20, 30",
            ["groups.w.samples_per_device=20"],
            "at least a device's number of samples",
        ),
        ("groups.w.weight", "1, 2", ["schemes=level1"], "no solver weighs"),
        ("groups.w.weight", "1, 2", ["schemes=level3-plus"], "no difference"),
        ("network.bs_antennas", "1, 2", [], "no scheme is cellular"),
        ("network.cells", "1, 4", [], "no scheme or device has a cell"),
        ("network.aps", "1, 4", ["schemes=[error-free, cellular]"], "no scheme is cell-free"),
        ("network.ap_layout", "auto, grid", [], "no difference"),
        ("scheme_overrides.sketch_size", "64, 128", [], "symbols is independent"),
        ("scheme_overrides.max_iterations", "1, 2", ["schemes=level3-no-tco"], "nothing is optimised"),
        (
            "scheme_overrides.solver",
            "alternating, quasi-newton",
            ["schemes=level3-no-tco"],
            "applies to none",
        ),
        ("scheme_overrides.solver", "auto, Alternating", [], "no difference"),
        ("scheme_overrides.cluster_size", "64, 100", [], "at least network.aps"),
        ("checkpoint_seconds", "1, 2", [], "no difference"),
    ],
)
def test_a_sweep_of_equal_jobs_is_refused_with_its_cause(key, values, words, reason):
    with pytest.raises(
        InputError, match=f"^sweep.{key}: its points would all be the same job.*{re.escape(reason)}"
    ):
        effects(f"sweep.{key}=[{values}]", *words).check_sweep()


@pytest.mark.parametrize(
    "words",
    [
        ["sweep.radio.max_power_dbm=[1, 2]", "schemes=error-free"],
        ["sweep.scheme_overrides.payload=[model, update]", "schemes=error-free"],
        ["sweep.network.aps=[1, 4]", "schemes=error-free", "radio.noise_dbm=0", "groups.w.weight=2"],
        ["sweep.radio.max_power_dbm=[1, 2]", "schemes=[level1, {name: x, max_power_dbm: 0}]"],
        ["sweep.groups.w.dirichlet_alpha=[1, 2]", "sweep.groups.w.partition=[iid, dirichlet]"],
        ["sweep.network.cells=[1, 4]", "network.distribution_mode=1"],
        ["sweep.groups.w.batch_size=[5, null]", "sweep.seed=[1, 2]", "sweep.rounds=[1, 2]"],
        ["sweep.groups.w.weight=[1, 2]", "groups.v={task: wine}", "schemes=level3-plus"],
    ],
)
def test_a_sweep_that_changes_any_job_passes_in_silence(words):
    checked = effects(*words)
    checked.check_sweep()
    assert not list(checked.warnings())


@pytest.mark.parametrize("name", shipped_configs())
def test_no_shipped_config_has_an_idle_setting(name, caplog):
    checked = effects(config=name)
    checked.check_sweep()
    assert not list(checked.warnings()) and not caplog.text


@pytest.mark.parametrize(
    ("words", "warning"),
    [
        (
            ["groups.w.dirichlet_alpha=0.1"],
            "groups.w.dirichlet_alpha: it has no effect, since groups.w.partition",
        ),
        (["group_overrides.dirichlet_alpha=0.1"], "group_overrides.dirichlet_alpha: it has no effect"),
        (
            ["radio.max_power_dbm=3", OWN_POWER],
            "radio.max_power_dbm: it has no effect, since schemes.x.max_power",
        ),
        (["schemes=[{name: x, base: level1, tolerance: 0.1}]"], "schemes.x.tolerance: it has no effect"),
        (
            ["schemes=level1", "scheme_overrides.real_part=true"],
            "scheme_overrides.real_part: it has no effect",
        ),
        (["group_overrides.devices=3", "groups.w.devices=4"], "since group_overrides.devices wins over it"),
        (
            ["group_overrides.devices=3", "sweep.groups.w.devices=[4]"],
            "since group_overrides.devices wins over it",
        ),
        (
            [OWN_POWER, "scheme_overrides.max_power_dbm=5"],
            "since scheme_overrides.max_power_dbm wins over it",
        ),
    ],
)
def test_an_idle_setting_gets_one_warning(words, warning, caplog):
    (found,) = [*effects(*words).warnings(), *caplog.messages]
    assert warning in found


def test_a_command_may_overrule_a_files_group_in_silence(caplog):
    assert not list(effects("group_overrides.devices=3").warnings()) and not caplog.text


@pytest.mark.usefixtures("no_report")
def test_a_run_refuses_such_a_sweep_but_a_stored_one_goes_on(tmp_path, caplog):
    experiment = load_config(BASE, ["schemes=error-free", "sweep.groups.w.dirichlet_alpha=[1, 2]"])
    with pytest.raises(InputError, match="the same job"):
        run_experiment(experiment, tmp_path)
    with ResultsFolder(tmp_path, experiment).writing(resume=False):
        pass
    assert len(read_metrics(run_experiment(experiment, tmp_path, workers=1, resume=True))) == 4
    assert "the same job" in caplog.text
