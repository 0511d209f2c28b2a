import re
from dataclasses import fields

import numpy as np
import pytest

from flower_ota import Compute, InputError, Network, Radio, Scheme, load_config, preset
from flower_ota.channel.models.propagation import Propagation
from flower_ota.config.jobs import Job, plan_jobs
from flower_ota.config.loader import to_yaml
from flower_ota.config.overrides import split_words
from flower_ota.config.schema import Experiment, Group
from flower_ota.config.schemes import presets
from flower_ota.config.shipped import shipped_configs
from tests.helpers import ROOT

CLEAN = """\
rounds: 3
schemes: [level3, {name: mine, base: cellular, tolerance: 0.0000000001}]
radio: {noise_dbm: -96}
groups:
  café: {task: mnist, learning_rate: 0.005}
"""
GROUP = "groups: {a: {task: wine}}\n"


def load(tmp_path, content, *overrides):
    path = tmp_path / "my config.yaml"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return load_config(path, overrides)


@pytest.mark.parametrize(
    "saved",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        CLEAN.encode("cp1252"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", " \t\n"),
        CLEAN.replace("0.0000000001", "1e-10").replace("0.005", "5E-3").replace(": 3", ": 3.0"),
        CLEAN.replace("level3", "Level3").replace("mnist", "MNIST").replace("cellular", "CELLULAR"),
        CLEAN.replace("-96", "\N{MINUS SIGN}96").replace(": 3", ":\N{NO-BREAK SPACE}3"),
        "---\n" + CLEAN.replace(": 3", ': "3"'),
    ],
)
def test_a_config_as_people_save_it_equals_the_clean_one(tmp_path, saved):
    assert load(tmp_path, saved) == load(tmp_path, CLEAN)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (GROUP + "round: 3", "round: this key is not known. Did you mean 'rounds'"),
        (GROUP + "max_power_dbm: 3", "Did you mean 'radio.max_power_dbm'"),
        (GROUP + "radio: {noise_db: 3}", "radio.noise_db: .* 'noise_dbm'"),
        (GROUP + "rounds: 3\nrounds: 4", "line 3: the key 'rounds' comes twice"),
        (GROUP + "rounds: many", "rounds: 'many' has the wrong type"),
        (GROUP + "rounds: 2.5", "whole number"),
        (GROUP + "rounds: true", "whole number"),
        (GROUP + "rounds:", "rounds: it is empty"),
        (GROUP + "rounds: 0", "rounds: 0 is out of range"),
        (GROUP + "rounds: 010", "leading zero"),
        (GROUP + "radio: {noise_dbm: nan}", "out of range"),
        (GROUP + "radio: {noise_dbm: -96 dBm}", "without its unit"),
        (GROUP + "schemes: [level4]", "Did you mean 'level"),
        (GROUP + "schemes: [level3, Level3]", "comes twice"),
        (GROUP + "schemes: [{base: level3}]", "has no name"),
        (GROUP + "schemes: [{name: x, base: level1, real_part: true}]", "schemes.x.real_part"),
        (GROUP + "scheme_overrides: {solvr: x}", "scheme_overrides.solvr"),
        (GROUP + "network: {aps: 10, ap_layout: grid}", "network.aps: 10 sites"),
        (GROUP + "sweep: {radio.max_power: [1]}", "sweep: radio.max_power: "),
        (GROUP + "sweep: {rounds: [1, 1]}", "twice"),
        (GROUP + "sweep: {trials: [1, 2]}", "axis of its own"),
        (GROUP + "seed: ${round}", "seed: .* needs round, which is not set. Did you mean 'rounds'"),
        (GROUP + "radio:\n\tnoise_dbm: 1", "not tabs"),
        ("groups:\n  a:\n    task: wine\n    learning_rate: 0,005", "with a point"),
        ("groups: {a: {task: wine, learning_rate: 0,005}}", "with a point"),
        ("groups: {a: {task: wine, learning_rate: 0,5}}", "with a point"),
        ("groups: {a: {task: wine, devices: 2, samples_per_device: [1]}}", "1 values are listed for 2"),
        ("groups: {a: {task: minst}}", "groups.a.task: .* 'mnist'"),
        ("groups: {a: {}}", "groups.a.task: give either"),
        (
            "network: {cells: 1}\nschemes: cellular\ngroups: {a: {task: wine}, b: {task: wine}}",
            "2 groups are more than 1 cells",
        ),
        (
            "network: {cells: 1, distribution_mode: 1}\nschemes: error-free\n"
            "groups: {a: {task: wine}, b: {task: wine}}",
            "2 groups are more than 1 cells, and distribution mode 1",
        ),
        ("", "holds no"),
        ("rounds: 1", "groups: there is none"),
        (b"\x89PNG\x00\x01", "not text"),
        pytest.param("a: " + "[" * 5000, "deeper than the limit", id="deep"),
        pytest.param("a: &a [*a]", "deeper than the limit", id="circular"),
        pytest.param("#" * 1_000_001, "larger than the limit", id="large"),
        pytest.param(
            "a0: &a0 [1]\n" + "".join(f"a{i + 1}: &a{i + 1} [{f'*a{i},' * 10}]\n" for i in range(9)),
            "expands to more",
            id="aliases",
        ),
        (GROUP + "trials: 100000", "200,000 jobs are over the limit"),
    ],
)
def test_bad_configs_get_a_message_that_names_the_cause(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        plan_jobs(load(tmp_path, content))


def test_paths_are_relative_to_the_file_and_in_overrides_to_the_working_directory(tmp_path, monkeypatch):
    (tmp_path / "elsewhere").mkdir()
    monkeypatch.chdir(tmp_path / "elsewhere")
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    content = "data_dir: my data\ngroups: {a: {task: 'code/t.py:task'}, b: {task: '~/t.py:task'}}"
    experiment = load(tmp_path, content)
    assert experiment.data_dir == str(tmp_path / "my data")
    assert [group.task for group in experiment.groups.values()] == [
        f"{tmp_path}/{name}/t.py:task" for name in ("code", "home")
    ]
    assert load(tmp_path, content, "data_dir=here").data_dir == str(tmp_path / "elsewhere/here")


@pytest.mark.parametrize("name", shipped_configs())
def test_every_shipped_config_loads_and_its_resolved_form_is_the_same(name, tmp_path):
    experiment = load_config(name)
    assert load(tmp_path, to_yaml(experiment)) == experiment
    job = plan_jobs(experiment)[-1]
    assert Job.from_json(job.to_json()).settings == job.settings


def test_odd_names_survive_the_resolved_config(tmp_path):
    names = ["1e3", "no", "007", "0,5", "null", "a: b", "−5", "=1+1", "x\N{NO-BREAK SPACE}y"]
    experiment = Experiment(
        schemes=dict.fromkeys(names, Scheme()), groups=dict.fromkeys(names, Group("wine"))
    )
    assert load(tmp_path, to_yaml(experiment)) == experiment


def test_overrides_reach_only_the_schemes_to_which_they_apply():
    words = [
        "schemes=[error-free,level1,level3,level3-no-tco]",
        "scheme_overrides={real_part: true, payload: update}",
    ]
    schemes = {job.scheme_name: job.scheme for job in plan_jobs(load_config("quickstart", words))}
    assert schemes == {
        "error-free": preset("error-free"),
        "level1": preset("level1", payload="update"),
        "level3": preset("level3", solver="quasi-newton", payload="update", real_part=True),
        "level3-no-tco": preset("level3-no-tco", payload="update", real_part=True),
    }


def test_a_sweep_is_a_product_and_setting_its_key_ends_it(tmp_path):
    content = GROUP + "schemes: level3\nsweep: {radio.max_power_dbm: [0, 10], groups.a.devices: [2, 3]}"
    points = [
        (job.settings.radio.max_power_dbm, *job.settings.group_sizes)
        for job in plan_jobs(load(tmp_path, content))
    ]
    assert points == [(0, 2), (0, 3), (10, 2), (10, 3)]
    assert list(load(tmp_path, content, "radio.max_power_dbm=5").sweep) == ["groups.a.devices"]


def test_an_override_can_pick_a_scheme_that_the_config_defines(tmp_path):
    assert load(tmp_path, CLEAN, "schemes=[mine]").schemes == {"mine": preset("cellular", tolerance=1e-10)}


@pytest.mark.parametrize("key", ["groups.v1.0.devices", "groups[v1.0].devices", r"groups.v1\.0.devices"])
def test_a_group_with_a_dot_in_its_name_can_be_changed_and_swept(tmp_path, key):
    content = "schemes: level1\ngroups: {v1: {task: wine}, v1.0: {task: wine}}"
    assert load(tmp_path, content, f"{key}=3").group_sizes == [10, 3]
    jobs = plan_jobs(load(tmp_path, content, f"sweep.{key}=[1, 2]"))
    assert [job.settings.group_sizes for job in jobs] == [[10, 1], [10, 2]]


@pytest.mark.parametrize("overrides", ["rounds=3", ["rounds=3"], {"rounds": np.int64(3)}])
def test_overrides_may_be_one_word_or_a_mapping(overrides):
    assert load_config("quickstart", overrides).rounds == 3


def test_overrides_merge_mappings_and_reach_into_lists(tmp_path):
    content = "radio: {noise_dbm: -90}\ngroups: {a: {task: wine, devices: 2, max_power_dbm: [1, 2]}}"
    experiment = load(tmp_path, content, "radio={max_power_dbm: 0}", "groups.a.max_power_dbm[1]=5")
    assert (experiment.radio, experiment.groups["a"].max_power_dbm) == (Radio(0, noise_dbm=-90), [1, 5])


@pytest.mark.parametrize(
    ("word", "message"),
    [
        pytest.param("a." * 3000 + "b=1", "deeper than the limit", id="deep"),
        pytest.param("sweep." + "a." * 3000 + "b=[1]", "deeper than the limit", id="deep sweep"),
        pytest.param("a." * 15 + "b=" + "[" * 15 + "]" * 15, "deeper than the limit", id="deep in all"),
        ("groups.wnie.devices=3", "there is no group 'wnie'. Did you mean 'wine'"),
        ("schemes[7]=level1", "cannot take"),
        (".=1", "cannot take"),
    ],
)
def test_bad_overrides_name_their_cause(word, message):
    with pytest.raises(InputError, match=message) as raised:
        plan_jobs(load_config("quickstart", [word]))
    assert len(str(raised.value)) < 300


def test_names_that_look_like_numbers_keep_their_spelling(tmp_path):
    content = (
        GROUP + "data_dir: 2.50\nschemes: [{name: 1.10}, {name: 1.1, base: level1}, {name: 1e3}, {name: +2}]"
    )
    experiment = load(tmp_path, content)
    assert list(experiment.schemes) == ["1.10", "1.1", "1e3", "+2"] and experiment.data_dir.endswith("2.50")
    assert load(tmp_path, content, "schemes=[1.10]").schemes == {"1.10": preset("level3")}


@pytest.mark.parametrize(
    ("line", "words"),
    [
        (r"data_dir=C:\my\new rounds=3", [r"data_dir=C:\my\new", "rounds=3"]),
        (r"data_dir=\\host\data\ rounds=3", ["data_dir=\\\\host\\data\\", "rounds=3"]),
        (r"""data_dir="C:\my data\" 'schemes=[a, b]' """, ["data_dir=C:\\my data\\", "schemes=[a, b]"]),
        (r"data_dir=/my\ data", ["data_dir=/my data"]),
    ],
)
def test_a_line_of_overrides_keeps_windows_backslashes(line, words):
    assert split_words(line) == words


def test_the_reference_lists_every_key_and_preset():
    documented = set(re.findall(r"`([\w-]+)`", (ROOT / "docs/configuration.md").read_text()))
    keys = {
        field.name
        for kind in (Experiment, Group, Compute, Network, Propagation, Radio, Scheme)
        for field in fields(kind)
    }
    assert not (keys | presets().keys()) - documented


@pytest.mark.parametrize("section", ["", "radio.", "channel.", "groups.wine.", "scheme_overrides."])
def test_the_marker_of_keyword_only_fields_is_no_key(section):
    with pytest.raises(InputError, match="Choose from") as raised:
        load_config("quickstart", f"{section}qqq=1")
    assert " _," not in str(raised.value)
    with pytest.raises(InputError, match="_: this key is not known"):
        load_config("quickstart", f"{section}_=1")


def test_a_config_in_a_markdown_fence_is_refused_with_that_cause(tmp_path):
    (tmp_path / "fenced.yaml").write_text("```yaml\nextends: quickstart\n```\n")
    with pytest.raises(InputError, match=r"line 1: .* Markdown's fence"):
        load_config(tmp_path / "fenced.yaml")
