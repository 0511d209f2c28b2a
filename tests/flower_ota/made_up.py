"""Results folders whose rows are made up, so that a test knows every number and trains nothing."""

import csv
import html
import re

from flower_ota import load_config
from flower_ota.report.column_plot import column_figure
from flower_ota.report.style import house_style
from flower_ota.report.tables import final_table
from flower_ota.results.folder import ResultsFolder
from flower_ota.results.reading import read_results
from flower_ota.results.summary import final_summary
from flower_ota.training.state import JobState

CONFIG = {
    "rounds": 3,
    "evaluate_every": 1,
    "network": {"aps": 4},
    "schemes": ["level3"],
    "groups": {"wine": {"task": "wine", "devices": 2}},
}
USUAL_CELLS = {
    "status": "ok",
    "devices": 2,
    "test_loss": 1.0,
    "test_accuracy": 0.5,
    "mse_predicted": 0.1,
    "mse_measured": 0.1,
    "gain": 1.0,
    "relative_error": 0.1,
    "air_seconds": 0.001,
    "energy_joules": 0.002,
    "downlink_scalars": 10,
}


def made_up_folder(path, cells_of, **keys):
    """Write a finished run. `cells_of(job, round, group)` gives the cells that differ from the usual ones."""
    folder = ResultsFolder(path, load_config(CONFIG | keys))
    with folder.writing(resume=False):
        for job in folder.distinct_jobs:
            rows = [
                {"round": number, "group": group} | USUAL_CELLS | cells_of(job, number, group)
                for number in range(1, job.settings.rounds + 1)
                for group in job.settings.groups
            ]
            models = [{} for _ in job.settings.groups]
            folder.save(job, JobState(job.settings.rounds, models, rows))
        folder.write_tables()
        folder.write_status({"status": "complete"})
    return folder.path


def cells_in(path, column):
    """Return a column of a CSV file as the text that stands there."""
    with path.open(newline="", encoding="utf-8") as file:
        return [row[column] for row in csv.DictReader(file)]


def closing_cells(folder, title):
    """Return a column of the table of final results."""
    results = read_results(folder)
    table = final_table(results, final_summary(results))
    return [row[table.header.index(title)] for row in table.rows]


def report_cells(folder, table_title, title):
    """Return a column of one of the tables in report.html."""
    page = (folder / "report.html").read_text(encoding="utf-8")
    table = page.partition(f"<h3>{html.escape(table_title).replace('&#x27;', '&#39;')}</h3>")[2]
    lines = re.findall("<tr>(.*?)</tr>", table.partition("</table>")[0], re.DOTALL)
    header, *rows = (
        [html.unescape(cell) for cell in re.findall("<t[hd]>(.*?)</t[hd]>", line, re.DOTALL)]
        for line in lines
    )
    return [row[header.index(title)] for row in rows]


def latex_rows(text):
    """Return the cells of a LaTeX table's body."""
    lines = text.splitlines()
    body = lines[lines.index(r"\midrule") + 1 : lines.index(r"\bottomrule")]
    return [line.removesuffix(r" \\").split(" & ") for line in body]


def plotted(results, y, x=None, groups=()):
    """Return the panels that `plot` draws."""
    with house_style():
        return column_figure(results, y, x, (), groups, one_column=False).axes
