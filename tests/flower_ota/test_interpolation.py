"""`${…}` at each sweep point and case, what is stored of it, and configs from OmegaConf or Hydra."""

import runpy
import sys
from dataclasses import replace

import pytest
from omegaconf import OmegaConf

from flower_ota import InputError, load_config, preset, read_metrics, run_experiment
from flower_ota.config.effects import Effects
from flower_ota.config.jobs import plan_jobs
from flower_ota.config.loader import from_dict, load_stored, to_yaml
from flower_ota.config.overrides import parse_overrides
from flower_ota.config.reader import read_mapping
from tests.helpers import ROOT

BASE = "schemes: [level3]\ngroups: {a: {task: wine}}\n"
PILOTS = 'radio: {pilot_power_dbm: "${radio.max_power_dbm}"}\n'
SWEPT = BASE + PILOTS + "sweep: {radio.max_power_dbm: [-20, 0]}\n"


@pytest.fixture
def load(tmp_path):
    def load(text, *overrides):
        (tmp_path / "config.yaml").write_text(text)
        experiment = load_config(tmp_path / "config.yaml", overrides)
        # This is how it reaches a ServerApp, and a results folder.
        assert from_dict(read_mapping(to_yaml(experiment), "sent")) == experiment
        return experiment

    return load


def powers(experiment):
    return [(job.radio.max_power_dbm, job.radio.pilot_power_dbm) for job in plan_jobs(experiment)]


@pytest.mark.parametrize(
    ("text", "overrides", "expected"),
    [
        (BASE + PILOTS, [], [(20, 20)]),
        (BASE + PILOTS, ["radio.max_power_dbm=3"], [(3, 3)]),
        (
            BASE,
            ["radio.pilot_power_dbm=${.max_power_dbm}", "sweep.radio.max_power_dbm=[1,2]"],
            [(1, 1), (2, 2)],
        ),
        (SWEPT, [], [(-20, -20), (0, 0)]),
        (SWEPT, ["radio.max_power_dbm=5"], [(5, 5)]),
        (SWEPT, ["radio.max_power_dbm=???", "sweep.radio.max_power_dbm=[7]"], [(7, 7)]),
        (SWEPT, ["radio.pilot_power_dbm=5"], [(-20, 5), (0, 5)]),
        (SWEPT, ["sweep.radio.pilot_power_dbm=[5]"], [(-20, 5), (0, 5)]),
        (SWEPT + "cases: {x: {}, y: {radio.pilot_power_dbm: 9}}", [], [(-20, -20), (0, 0), (-20, 9), (0, 9)]),
        (BASE + PILOTS + "cases: {x: {}, y: {radio: {max_power_dbm: 9}}}", [], [(20, 20), (9, 9)]),
        (BASE + PILOTS + "cases: {x: {}, y: {radio: {max_power_dbm: 9}}}", ["case=y"], [(9, 9)]),
        (BASE + "cases:\n x: {}\n y:\n  " + PILOTS, ["sweep.radio.max_power_dbm=[1]"], [(1, 20), (1, 1)]),
        (BASE + PILOTS + "seed: 4\nsweep: {radio.max_power_dbm: ['${seed}', 0]}", [], [(4, 4), (0, 0)]),
        (BASE + "radio: {pilot_power_dbm: '-${case}'}\ncases: {3: {}, 6: {}}", [], [(20, -3), (20, -6)]),
    ],
)
def test_pilots_follow_the_power_of_each_point_and_case(load, text, overrides, expected):
    experiment = load(text, *overrides)
    assert powers(experiment) == expected
    assert "${" not in to_yaml(experiment)


def test_a_reference_gives_what_the_job_has(load):
    text = """
    schemes:
      - Level3-Balanced
      - {name: my own, max_iterations: "${groups.a.devices}", gain_feedback: "${schemes.0.gain_feedback}",
         unbiased: "${schemes.level3-balanced.unbiased}", keep: 1/4, payload: update}
    channel: {model: iid}
    rounds: ${network.aps}
    groups:
      a: {task: wine, devices: 9, weight: "${.learning_rate}"}
      b.1: ${groups.a}
    group_overrides: {local_steps: "${seed}"}
    seed: 1
    sweep: {group_overrides.devices: [2, 3], seed: [5]}
    """
    jobs = [job for job in plan_jobs(load(text)) if job.scheme_name == "my own"]
    for job, devices in zip(jobs, (2, 3), strict=True):
        own = {"max_iterations": devices, "gain_feedback": 0.3, "unbiased": True}
        assert job.scheme == preset("level3", keep=0.25, payload="update", **own)
        a, b = job.settings.groups.values()
        assert a == b and (a.devices, a.weight, a.local_steps) == (devices, 0.005, 5)
        assert job.settings.rounds == 1


def test_values_need_to_fit_each_other_only_at_the_points(load):
    text = """
    schemes: [level3]
    groups: {a: {task: "???", attackers: "${.devices}", max_power_dbm: ["${seed}", 0]}}
    cases: {x: {groups.a.task: wine}}
    sweep: {groups.a.devices: [2], seed: [1, 2]}
    """
    groups = [job.settings.groups["a"] for job in plan_jobs(load(text, "groups.a.devices=2"))]
    assert [(each.attackers, each.max_power_dbm) for each in groups] == [(2, [1, 0]), (2, [2, 0])]
    text = "schemes: [level3]\ngroups: {a: {task: wine, attackers: '${.devices}'}}\n"
    for more in (
        "sweep: {groups.a.devices: [2, 30]}",
        "cases: {x: {groups.a.devices: 2}, y: {groups.a.devices: 30}}",
    ):
        assert [job.settings.groups["a"].attackers for job in plan_jobs(load(text + more))] == [2, 30]


def test_one_device_and_all_devices_are_different_points(load):
    text = "schemes: [{name: x}, {name: y, participants: '${schemes.x.participants}'}]\n"
    experiment = load(text + "groups: {a: {task: wine}}\nsweep: {schemes.x.participants: [1, 1.0]}")
    assert [job.scenario.participants for job in plan_jobs(experiment)] == [[1], [1], [10], [10]]


def test_paths_are_relative_to_their_file_and_other_text_stays_as_it_is(load, tmp_path, monkeypatch):
    monkeypatch.setenv("MY_DATA", "/somewhere")
    text = r"""
    data_dir: ${oc.env:MY_DATA}/images
    channel: {model: file, path: "drop-${seed}.npz", axes: [device]}
    schemes: [{name: no, label: '\${}^2\ell$ at ${rounds}', options: {path: "${seed}.txt", a.b: "${seed}"}}]
    groups: {a: {task: wine}}
    sweep: {seed: [1, 2]}
    """
    jobs = plan_jobs(load(text))
    assert [job.channel.path for job in jobs] == [f"{tmp_path}/drop-{seed}.npz" for seed in (1, 2)]
    assert (jobs[1].scheme_name, jobs[1].scheme.label) == ("no", r"${}^2\ell$ at 500")
    assert jobs[1].scheme.options == {"path": "2.txt", "a.b": 2}
    assert jobs[1].settings.data_dir == "/somewhere/images"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("seed: ${rounds}\nrounds: ${seed}", r"seed: .* circle \(seed → rounds → seed\)"),
        ("seed: ${seed}", r"circle \(seed → seed\)"),
        ("radio: {noise_dbm: '${radio}'}", "radio.noise_dbm: .* circle"),
        ("radio: {noise_dbm: '${network}'}\nnetwork: {aps: '${radio}'}", "circle"),
        ("seed: ${radio.max_powr_dbm}", "needs radio.max_powr_dbm, .* Did you mean 'max_power_dbm'"),
        (
            "radio: {downlink_snr_db: '${radio.snr_db}'}",
            "radio.downlink_snr_db: .* radio.snr_db, which is not set",
        ),
        ("radio: {snr_db: 3, jammer_dbm: '${.noise_dbm}'}", "noise_dbm, which is not set"),
        ("seed: ${network.aps}\nchannel: {model: file, path: h.npy}", "network.aps, which is not set"),
        ("seed: ???", r"seed: it is \?\?\?, and must be given"),
        ("seed: ${rounds}\nrounds: ???", "seed: .*rounds"),
        ("seed: ${oc.env:NO_SUCH_VARIABLE}", "seed: .*NO_SUCH_VARIABLE"),
        ("seed: ${sum:1,2}", "seed: .*sum"),
        ("seed: ${rounds", "seed: OmegaConf cannot parse"),
        ("radio: {noise_dbm: ${seed}}", "line 3: .* put quotes round it"),
        ("${seed}: 3", "line 3: .* Only values"),
        ("seed: ${device}", "seed: 'cpu' has the wrong type"),
        ("trials: ${rounds}\nsweep: {rounds: [1, 2]}", "trials: .* same for all sweep points"),
        ("sweep: {rounds: [1, 2], seed: ['${rounds}']}", "sweep.seed.0: .* same for all sweep points"),
        ("seed: ${schemes.level3.bits}\nscheme_overrides: {bits: 2}", "scheme_overrides.bits may win"),
        ("network: ${radio}\nsweep: {network.aps: [1]}", "network.aps: network is .* as a whole"),
        (PILOTS + "cases: {x: {radio.max_power: 1}}", "cases.x.radio.max_power: this key is not known"),
        (PILOTS + "cases: {x: {}}\ncase: y", "case: 'y' is not known"),
        (PILOTS + "sweep: {seed: 3}", "sweep.seed: 3 has the wrong type"),
    ],
)
def test_what_cannot_be_resolved_is_refused_by_name(load, text, message):
    with pytest.raises(InputError, match=message):
        plan_jobs(load(BASE + text))


def test_a_placeholder_outside_a_config_is_refused():
    with pytest.raises(InputError, match=r"options.x: .* only in a config"):
        preset("level3", **parse_overrides("options={x: '${seed}'}"))


def test_a_follower_with_no_effect_gets_a_warning(load):
    experiment = load(SWEPT, "schemes=[{name: mine, pilot_power_dbm: 0}]")
    warnings = list(Effects(experiment, plan_jobs(experiment), "local").warnings())
    assert warnings == [
        "radio.pilot_power_dbm: it has no effect, since the scheme's own pilot_power_dbm wins over it."
    ]


def test_a_group_that_copies_another_follows_it_with_no_warning(load):
    text = "schemes: [level3]\ngroups: {a: {task: wine}, b: '${groups.a}'}\nsweep: {groups.a.devices: [2, 3]}"
    jobs = plan_jobs(experiment := load(text))
    assert [job.settings.group_sizes for job in jobs] == [[2, 2], [3, 3]]
    assert not list(Effects(experiment, jobs, "local").warnings())


def test_a_key_may_need_a_case_in_which_the_first_case_has_no_part(load):
    text = """
    schemes: [level3]
    groups: {a: {task: wine, devices: "${radio.snr_db}"}}
    cases: {x: {groups: {b: {task: wine}}}, y: {radio.snr_db: 3}}
    """
    assert [job.settings.group_sizes for job in plan_jobs(load(text))] == [[10], [3]]


def test_a_stored_config_can_be_narrowed_but_guesses_no_new_point(load):
    stored = to_yaml(load(SWEPT))
    assert powers(load(stored, "radio.max_power_dbm=0.0")) == [(0, 0)]
    assert powers(load(stored, "sweep.radio.max_power_dbm=[0]", "sweep.seed=[1, 2]")) == [(0, 0)] * 2
    assert powers(load(stored, "radio={pilot_power_dbm: 3}")) == [(-20, 3), (0, 3)]
    assert powers(load(stored, "radio.jammer_dbm=${.pilot_power_dbm}")) == [(-20, -20), (0, 0)]
    for word in ("radio.max_power_dbm=5", "sweep.radio.max_power_dbm=[5, 6]"):
        with pytest.raises(
            InputError, match=r"resolved: it has radio.pilot_power_dbm for other sweep points"
        ):
            plan_jobs(load(stored, word))
    with pytest.raises(InputError, match="for other sweep points"):
        plan_jobs(replace(load(SWEPT), sweep={}))
    one_case = to_yaml(load(BASE + PILOTS + "cases: {x: {}, y: {radio.max_power_dbm: 0}}", "case=x"))
    with pytest.raises(InputError, match="case: 'y' is not known"):
        load(one_case, "case=y")


@pytest.mark.usefixtures("no_report")
def test_a_run_equals_its_written_out_cases_and_resumes_only_with_the_same_values(load, tmp_path):
    small = ["rounds=2", "network.aps=4"]
    written = "cases:\n" + "".join(
        f" {p}: {{radio: {{max_power_dbm: {p}, pilot_power_dbm: {p}}}}}\n" for p in (-20, 0)
    )
    expected = read_metrics(run_experiment(load(BASE + written, *small), tmp_path / "written", workers=1))
    out = run_experiment(load(SWEPT, *small, "rounds=1"), tmp_path / "out", workers=1)
    with pytest.raises(InputError, match=r"radio.pilot_power_dbm at .*-20.* was run with -20, not None"):
        run_experiment(load(SWEPT, *small, "radio.pilot_power_dbm=20"), out, resume=True)
    run_experiment(load_config(out, "rounds=2"), out, workers=1, resume=True)
    assert load_stored(out / "config.yaml") == load(SWEPT, *small)
    assert read_metrics(out).drop(columns="radio.max_power_dbm").equals(expected.drop(columns="case"))


def test_a_dictconfig_is_resolved_at_each_point_and_left_as_it_is(load):
    config = OmegaConf.create(SWEPT, flags={"readonly": True, "struct": True})
    assert load_config(config) == load_config(dict(config)) == load(SWEPT)
    assert load_config(OmegaConf.to_container(config)) == load(SWEPT)
    assert powers(load_config(config, OmegaConf.create({"sweep.radio.max_power_dbm": [1]}))) == [(1, 1)]
    with pytest.raises(InputError, match=r"rounds: it is \?\?\?"):
        load_config(OmegaConf.create(BASE + "rounds: ???"))


def test_a_part_of_a_larger_dictconfig_refers_to_the_whole():
    radio = {"pilot_power_dbm": "${power}"}
    sweep = {"radio": {"max_power_dbm": "${powers}"}}
    part = {
        "rounds": "${rounds}",
        "schemes": ["level3"],
        "groups": "${tasks}",
        "radio": radio,
        "sweep": sweep,
    }
    outer = {"rounds": 7, "powers": [1, 2], "power": "${runs.0.radio.max_power_dbm}"}
    config = OmegaConf.create({**outer, "tasks": {"a": {"task": "wine"}}, "runs": [part]})
    experiment = load_config(config.runs[0])
    assert experiment.rounds == 7 and powers(experiment) == [(1, 1), (2, 2)]


def test_functions_stand_beside_placeholders():
    def rule(problem):
        return problem.max_power**0.5

    schemes = [{"name": "a", "solver": rule}, {"name": "b", "solver": "${schemes.a.solver}"}]
    assert load_config({"schemes": schemes, "groups": {"a": {"task": "wine"}}}).schemes["b"].solver is rule


@pytest.mark.usefixtures("no_report")
def test_the_hydra_example_runs_hydras_own_sweep(tmp_path, monkeypatch):
    script = ROOT / "examples/hydra/run.py"
    assert len([line for line in script.read_text().splitlines() if line]) <= 10
    words = ["--multirun", "radio.max_power_dbm=-20,0", "rounds=1", "schemes=[level3]", "+network.aps=4"]
    quiet = ["hydra/job_logging=none", "hydra/hydra_logging=none"]
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [str(script), *words, *quiet])
    runpy.run_path(str(script), run_name="__main__")
    folders = sorted(tmp_path.glob("results/hydra-*/*/results"))
    assert [powers(load_config(each)) for each in folders] == [[(-20, -20)], [(0, 0)]]
    assert all(len(read_metrics(each)) == 3 for each in folders)
