import contextlib

import numpy as np
import pandas as pd
import pytest
import torch

from flower_ota import InputError, convergence_bound, load_config
from flower_ota.config.jobs import plan_jobs
from flower_ota.reproduce.first_round import first_round
from flower_ota.tasks.builtin_torch import builtin_task
from flower_ota.tasks.task import GroupPlace
from flower_ota.tasks.task_data import TaskData
from flower_ota.tasks.torch_learner import TorchLearner
from flower_ota.training.setup import Setup
from flower_ota.training.workspace import Workspace
from tests.helpers import learners_of, small, train, train_one


def test_error_free_equals_centralised_gradient_descent():
    experiment = small("schemes=error-free", "rounds=10", "groups.digits.samples_per_device=[20,50,130]")
    learner = learners_of(experiment)[0]
    shares = [learner.local_data(np.array([device])) for device in range(3)]
    inputs, labels = (torch.tensor(np.concatenate(part, axis=1)[0]) for part in zip(*shares, strict=True))
    task = builtin_task("digits", None)
    model = task.model()
    model.load_state_dict({name: torch.tensor(array) for name, array in learner.initial.items()})
    optimiser = torch.optim.SGD(model.parameters(), lr=0.5)
    for _ in range(10):
        optimiser.zero_grad()
        torch.nn.functional.cross_entropy(model(inputs), labels).backward()
        optimiser.step()

    state = train(experiment)
    for name, expected in model.state_dict().items():
        np.testing.assert_allclose(state.models[0][name], expected, atol=2e-6)
    outputs, targets = model(task.test.tensors[0]).detach(), task.test.tensors[1]
    assert state.rows[-3]["test_loss"] == pytest.approx(
        torch.nn.functional.cross_entropy(outputs, targets).item(), rel=1e-5
    )
    assert state.rows[-3]["test_accuracy"] == pytest.approx(
        (outputs.argmax(dim=1) == targets).double().mean()
    )


def test_numpy_and_pytorch_take_the_same_mini_batch_steps():
    job = plan_jobs(small("group_overrides={local_steps: 3, batch_size: 16, partition: dirichlet}"))[0]
    ours, place = Setup(job).learner(0), GroupPlace(job.settings.groups["digits"], 0, 0, job.streams)
    theirs = TorchLearner(TaskData(builtin_task("digits", None), place, "cpu"), contextlib.nullcontext())
    (first, examples), (second, same) = (train_one(each, 1, ours.initial, 5) for each in (ours, theirs))
    assert examples == same
    for name in first:
        np.testing.assert_allclose(first[name], second[name], atol=1e-6)
        assert np.abs(ours.initial[name]).max() == pytest.approx(np.abs(theirs.initial[name]).max(), rel=0.3)
    assert not np.allclose(first["output.bias"], train_one(ours, 1, ours.initial, 6)[0]["output.bias"])


def test_the_papers_network_has_47710_parameters():
    assert [each.layout.length for each in learners_of(load_config("paper/mse-g3-mode2"))] == [47_710] * 3


def test_schemes_share_data_and_initial_models_and_trials_do_not():
    def first_power(*overrides):
        return train(small("rounds=1", *overrides)).rows[0]["signal_power"]

    assert first_power("schemes=error-free") == first_power("schemes=cellular") != first_power("seed=1")


def test_devices_drop_out_at_their_rate_and_an_empty_group_keeps_its_model():
    experiment = small("schemes=level1", "rounds=100", "groups.wine.dropout=0.3", "groups.cancer.dropout=1")
    state = train(experiment)
    rows = pd.DataFrame(state.rows).groupby("group")
    assert rows["devices"].mean().to_dict() == pytest.approx(
        {"digits": 3, "wine": 2.1, "cancer": 0}, abs=0.25
    )
    assert set(rows.get_group("cancer")["status"]) == {"no-uploads"}
    np.testing.assert_equal(state.models[2], learners_of(experiment)[2].initial)


def test_the_plus_schemes_follow_error_free_at_a_power_where_level3_cannot():
    def distance(scheme):
        models = [
            train(small("rounds=15", "radio.max_power_dbm=-10", f"schemes={name}")).models[0]
            for name in (scheme, "error-free")
        ]
        return np.linalg.norm(models[0]["hidden.weight"] - models[1]["hidden.weight"])

    assert distance("level2-plus") == distance("level3-plus") < distance("level3") / 5


@pytest.mark.skipif(torch.cuda.is_available(), reason="there is a GPU")
def test_without_a_gpu_auto_takes_the_cpu_and_cuda_is_refused(caplog):
    assert train(small("device=auto")).rows == train(small()).rows and "trains on the CPU" in caplog.text
    with pytest.raises(InputError, match="finds no GPU"):
        train(small("device=cuda"))


def test_the_bound_is_the_sum_that_theorem_1_prints():
    errors, decay = np.array([0.3, 0.1, 0.7, 0.2]), 1 - 0.5 / 4
    printed = [
        decay**T * 2 + sum(4 / 2 * decay ** (T - t) * errors[t - 1] for t in range(1, T + 1))
        for T in range(1, 5)
    ]
    np.testing.assert_allclose(convergence_bound(2, errors, 4, 0.5), printed)
    with pytest.raises(InputError, match="strong_convexity"):
        convergence_bound(2, errors, 0.5, 4)


@pytest.mark.parametrize(("solver", "warnings"), [("alternating", 1), ("quasi-newton", 0)])
def test_updates_that_are_too_small_for_the_absolute_tolerance_get_one_warning(solver, warnings, caplog):
    words = [f"scheme_overrides={{solver: {solver}, payload: update}}", "group_overrides.learning_rate=1e-4"]
    train(small("schemes=level3", *words))
    assert caplog.text.count("is too coarse") == warnings


def test_a_groups_weight_and_power_reach_the_design():
    experiment = small("schemes=level3", "groups.wine.weight=7", "groups.cancer.max_power_dbm=[0, 10, 30]")
    problem = first_round(plan_jobs(experiment)[0], Workspace())[1].first_block.problem
    assert problem.weight.tolist() == [1, 7, 1]
    np.testing.assert_allclose(problem.max_power, [*[100] * 6, 1, 10, 1000])
