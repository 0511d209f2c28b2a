import pytest

from flower_ota import load_config
from tests.helpers import train


@pytest.mark.parametrize(("scheme", "learns"), [("level3", True), ("cellular", False)])
def test_level3_learns_the_papers_tasks_and_cellular_does_not(real_data, scheme, learns):
    words = [
        f"data_dir={real_data}",
        "rounds=40",
        f"schemes={scheme}",
        "scheme_overrides.solver=quasi-newton",
    ]
    accuracies = [
        row["test_accuracy"] for row in train(load_config("paper/accuracy-g3-mode2", words)).rows[-3:]
    ]
    assert [accuracy > 0.35 for accuracy in accuracies] == [learns] * 3
