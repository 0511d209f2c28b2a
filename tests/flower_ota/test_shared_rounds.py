"""Jobs that share a round's messages, on a Grid in this process."""

import pytest

from flower_ota import JobsFailedError, read_metrics, run_experiment
from flower_ota.apps.nodes import Nodes
from flower_ota.apps.shared_rounds import SharedRounds, sharing_jobs
from flower_ota.config.jobs import plan_jobs
from flower_ota.experiment.driver import run_jobs
from flower_ota.results.folder import ResultsFolder
from flower_ota.tasks.mlp import MlpLearner
from flower_ota.training.workspace import Workspace
from tests.flower_ota.test_nodes import PATIENT, LoopbackGrid, runtime  # noqa: F401
from tests.helpers import ROOT, assert_same_metrics, small

pytestmark = pytest.mark.usefixtures("no_report")

SCHEMES = "schemes=[error-free, level3-plus, {name: few, base: level3-balanced, participants: 2, keep: 1/2}]"


class CountingGrid(LoopbackGrid):
    """It counts training messages, and loses its second node after `lasts` of them."""

    sent, lasts = 0, None

    def push_messages(self, messages):
        self.sent += sum(each.metadata.message_type == "train" for each in messages)
        if self.lasts and self.sent > self.lasts:
            self.errors[2] = 5
        return super().push_messages(messages)


def run_shared(out, grid, experiment, count):
    folder, workspace = ResultsFolder(out, experiment), Workspace(trains=False)
    nodes = Nodes(grid, folder.jobs[0], workspace.sources.to_bytes())
    nodes.wait_for_all()
    shared = SharedRounds(nodes, workspace, count)
    with folder.writing(resume=False):
        run_jobs(folder, shared.runners, "flower", None, shared.run)
    return read_metrics(out)


@pytest.mark.parametrize(("count", "batches"), [(6, 1), (4, 2)])
def test_shared_rounds_give_the_local_metrics_with_one_message_a_node(tmp_path, count, batches):
    experiment, grid = (
        small(SCHEMES, *PATIENT, "trials=2", "groups.wine.dropout=0.3"),
        CountingGrid("0-3", "4-8"),
    )
    found = run_shared(tmp_path / "shared", grid, experiment, count)
    assert_same_metrics(found, read_metrics(run_experiment(experiment, tmp_path / "local", workers=1)))
    assert grid.sent == 2 * 4 * batches


def test_all_jobs_go_on_without_a_lost_node(tmp_path):
    grid = CountingGrid("0-1,3-4,6-7", "2,5,8")
    grid.lasts = 4
    metrics = run_shared(tmp_path, grid, small(*PATIENT), 4)
    assert metrics.groupby("round")["devices"].unique().map(list).tolist() == [[3], [3], [2], [2]]


def test_a_job_that_fails_on_a_node_takes_no_other_along(tmp_path, monkeypatch):
    real = MlpLearner.train

    def train(self, *arguments):
        assert self._group.rate != 0.25
        return real(self, *arguments)

    class Catching(CountingGrid):
        def push_messages(self, messages):
            try:
                return super().push_messages(messages)
            except AssertionError:
                self.errors[1] = 2
                keys = super().push_messages(messages)
                self.errors.clear()
                return keys

    monkeypatch.setattr(MlpLearner, "train", train)
    experiment = small(*PATIENT, "schemes=level3", "sweep.groups.wine.learning_rate=[0.25, 0.1]")
    with pytest.raises(JobsFailedError, match="1 of 2"):
        run_shared(tmp_path, Catching("0-8"), experiment, 2)
    assert len(read_metrics(tmp_path)) == 4 * 3


def test_only_built_in_jobs_share_and_only_as_far_as_memory_allows():
    jobs, own = plan_jobs(small("trials=3")), f"{ROOT}/examples/own_design/design.py:fractional_power"
    assert [sharing_jobs(jobs, Workspace(), size) for size in (3.1e8, 6e8, 9e9)] == [12, 3, 1]
    assert sharing_jobs(plan_jobs(small(f"schemes+={{name: x, solver: '{own}'}}")), Workspace(), 3.1e8) == 1
