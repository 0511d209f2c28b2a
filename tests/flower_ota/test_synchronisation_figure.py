"""The figure of what each impairment costs, on made-up rows."""

import pytest

from flower_ota import load_config
from flower_ota.results.reading import read_results
from tests.flower_ota.made_up import made_up_folder
from tools.plot_synchronisation import AXIS_LABELS, STYLES, draw, losses


def test_a_loss_is_paired_with_the_same_scheme_without_the_impairment(tmp_path):
    def cells(job, number, group):
        lost = job.radio.phase_error_deg * (1 + job.trial)
        return {"test_accuracy": (80 + 5 * job.trial - lost) / 100}

    cases = {f"{name} 100": {"radio": {"phase_error_deg": 1 + n}} for n, name in enumerate(AXIS_LABELS)}
    folder = made_up_folder(tmp_path, cells, schemes=["level3-no-tco"], trials=3, cases={"none": {}} | cases)
    table = losses(read_results(folder))
    assert table["mean"].tolist() == pytest.approx([0, 2, 4, 6, 8])
    assert table["low"].tolist() == pytest.approx([0, 1, 2, 3, 4])
    drawn = [axes.lines[0].get_ydata()[0] for axes in draw(table).axes]
    assert drawn == pytest.approx([2, 4, 6, 8])


def test_the_figure_knows_the_study_s_schemes_and_cases():
    study = load_config("studies/synchronisation")
    assert set(study.schemes) == {"error-free", *STYLES}
    assert {name.split()[0] for name in study.cases} == {"none", "phone", *AXIS_LABELS}
