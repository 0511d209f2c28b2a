"""Configs that build on others, cases that change one key of a group, and an app's pyproject.toml."""

import pytest

from flower_ota import InputError, load_config
from flower_ota.config.jobs import plan_jobs
from flower_ota.config.loader import to_yaml
from flower_ota.config.shipped import shipped_configs
from tests.helpers import ROOT

BASE = """
rounds: 7
schemes: [level1, {name: mine, base: cellular, tolerance: 0.5}]
radio: {noise_dbm: -90, pilot_power_dbm: "${radio.max_power_dbm}"}
groups: {a: {task: wine, devices: 3}, b: {task: "t.py:task", devices: 4}}
sweep: {radio.max_power_dbm: [0, 10]}
"""


@pytest.fixture
def load(tmp_path):
    (tmp_path / "lib").mkdir()
    (tmp_path / "lib/base.yaml").write_text(BASE)

    def load(text, *overrides):
        (tmp_path / "own.yaml").write_text(text)
        return load_config(tmp_path / "own.yaml", overrides)

    return load


def test_a_config_that_extends_equals_the_one_that_is_written_out(load):
    own = """
    extends: lib/base.yaml
    radio: {speed_kmh: 3}
    schemes: [mine, level3]
    groups: {b: {devices: 5}, c: {task: "u.py:task"}}
    sweep: {seed: [1, 2]}
    """
    written = """
    rounds: 7
    schemes: [{name: mine, base: cellular, tolerance: 0.5}, level3]
    radio: {noise_dbm: -90, pilot_power_dbm: "${radio.max_power_dbm}", speed_kmh: 3}
    groups: {a: {task: wine, devices: 3}, b: {task: "lib/t.py:task", devices: 5}, c: {task: "u.py:task"}}
    sweep: {radio.max_power_dbm: [0, 10], seed: [1, 2]}
    """
    assert to_yaml(load(own)) == to_yaml(load(written))


def test_setting_a_key_ends_its_sweep_and_null_removes_an_entry(load):
    experiment = load("extends: lib/base.yaml\nradio: {max_power_dbm: 5}\ngroups: {a: null}\nschemes+: blind")
    assert not experiment.sweep and experiment.radio.pilot_power_dbm == 5
    assert (list(experiment.groups), list(experiment.schemes)) == (["b"], ["level1", "mine", "blind"])
    assert not load("extends: lib/base.yaml\nsweep: {radio.max_power_dbm: null}").sweep


def test_each_file_of_a_chain_keeps_its_own_folder(load, tmp_path):
    (tmp_path / "lib/middle.yaml").write_text("extends: base.yaml\ndata_dir: data-${seed}")
    experiment = load("extends: lib/middle.yaml\nseed: 2")
    assert experiment.data_dir == f"{tmp_path}/lib/data-2"
    assert experiment.groups["b"].task == f"{tmp_path}/lib/t.py:task"
    assert load_config({"extends": "lib/middle.yaml", "seed": 2}, folder=tmp_path) == experiment


def test_a_shipped_config_is_changed_as_by_overrides_and_with_no_warning(load, caplog):
    experiment = load("extends: quickstart\ngroup_overrides: {devices: 3}")
    assert experiment == load_config("quickstart", "group_overrides.devices=3") and not caplog.text
    load("extends: quickstart\ngroup_overrides: {devices: 3}\ngroups: {wine: {devices: 4}}")
    assert "groups.wine.devices: it has no effect" in caplog.text


def test_a_case_that_is_added_to_a_stored_config_runs(load, tmp_path):
    (tmp_path / "stored.yaml").write_text(to_yaml(load("extends: textbook\ncases: {x: {}}")))
    assert load("extends: stored.yaml\ncases: {y: {seed: 1}}").sweep == {"case": ["x", "y"]}


def test_a_copy_of_a_shipped_config_works_anywhere(load):
    assert load(shipped_configs()["paper/mse-g3-mode2"].read_text()) == load_config("paper/mse-g3-mode2")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("extends: own.yaml", r"extends: .* circle \(\S*own.yaml → \S*own.yaml\)"),
        (
            "extends: lib/back.yaml",
            r"back.yaml: extends: .* circle \(\S*own.yaml → \S*back.yaml → \S*own.yaml\)",
        ),
        ("extends: quikstart", "own.yaml: extends: .* Did you mean 'quickstart'"),
        ("extends: textbook.yaml", "extends: there is no file"),
        ("extends: [quickstart, textbook]", "extends: .* Give one path"),
        ("extends: ${seed}", "extends: .* cannot be filled in"),
        ("extends: quickstart\ngroups: {wnie: null}", "groups.wnie: .* Did you mean 'wine'"),
        ("extends: quickstart\ngroups: {wnie: {devices: 2}}", "groups.wnie.task: give either"),
    ],
)
def test_a_faulty_extends_is_refused_by_name(load, tmp_path, text, message):
    (tmp_path / "lib/back.yaml").write_text("extends: ../own.yaml")
    with pytest.raises(InputError, match=message):
        load(text)


def test_a_case_changes_one_key_of_a_group_or_names_whole_groups_of_its_own():
    def groups(changes, *words):
        jobs = plan_jobs(load_config("quickstart", {"cases": {"x": changes}, **dict(words)}))
        return {name: (each.task, each.devices) for name, each in jobs[0].settings.groups.items()}

    changed = groups({}) | {"wine": ("wine", 3)}
    assert groups({"groups": {"wine": {"devices": 3}}}) == groups({"groups.wine.devices": 3}) == changed
    assert groups({}, ("groups", {"wine": {"devices": 3}})) == changed
    assert groups({"groups": {"new": {"task": "wine"}}}) == {"new": ("wine", 10)}
    assert groups({"groups": {"new": {"devices": 2}}}, ("group_overrides.task", "wine")) == {
        "new": ("wine", 2)
    }
    with pytest.raises(InputError, match=r"cases.x.groups.wnie.devices: .* Did you mean 'wine'"):
        groups({"groups": {"wnie": {"devices": 3}}})


def test_naming_an_apps_pyproject_is_naming_its_folder():
    app = ROOT / "examples/flower_app"
    assert load_config(app / "pyproject.toml") == load_config(app)
    assert load_config({"groups": {"a": {"app": app / "pyproject.toml"}}}).groups["a"].app == str(app)
    assert load_config({"extends": app, "rounds": 2}) == load_config(app, "rounds=2")


@pytest.mark.parametrize(
    "lines",
    [
        "radio:\n  # noise_dbm: -80",
        "network:\n  # aps: 9",
        "network:\n  propagation:\n    # exponent: 2",
        "network.propagation:",
        "channel:",
        "groups:",
        "groups:\n  a:\n    # devices: 6",
        "groups.a:",
        "group_overrides:",
        "schemes:\n  # - level3",
        "schemes+:",
        "schemes.mine:",
        "sweep:",
        "cases:",
        "cases:\n  x:\n    # seed: 2",
        "cases:\n  x:\n    radio:",
    ],
)
def test_a_section_whose_lines_are_commented_out_changes_nothing(load, tmp_path, caplog, lines):
    (tmp_path / "lib/full.yaml").write_text(
        "extends: base.yaml\nnetwork: {aps: 4, propagation: {exponent: 3}}\nchannel: {model: rician}\n"
        "group_overrides: {dropout: 0.1}\ncases: {x: {seed: 1, radio: {speed_kmh: 3}}}"
    )
    assert load(f"extends: lib/full.yaml\n{lines}") == load("extends: lib/full.yaml")
    assert not caplog.text


@pytest.mark.parametrize(
    "lines", ["rounds:", "radio: {max_power_dbm: }", "sweep:\n  radio.max_power_dbm:", "raido:"]
)
def test_an_empty_key_that_is_no_section_changes_nothing_and_says_so(load, caplog, lines):
    assert load(f"extends: lib/base.yaml\n{lines}") == load("extends: lib/base.yaml")
    assert "it is empty, and changes nothing" in caplog.text


@pytest.mark.parametrize("null", ["null", "~"])
def test_a_written_null_resets_a_section(load, null):
    assert load(f"extends: lib/base.yaml\nradio: {null}").radio.noise_dbm == -96


def test_an_empty_section_of_a_case_keeps_the_configs_own(load):
    cases = "cases:\n  bare:\n  radio:\n    radio:\n  groups:\n    groups:\n      a:\n"
    jobs = plan_jobs(load(BASE + cases))
    assert {job.point["case"] for job in jobs} == {"bare", "radio", "groups"}
    assert {(job.settings.radio.noise_dbm, *job.settings.group_sizes) for job in jobs} == {(-90, 3, 4)}


def test_an_empty_value_of_a_config_that_extends_none_is_refused(load):
    with pytest.raises(InputError, match="rounds: it is empty"):
        load("rounds:\ngroups: {a: {task: wine}}")
