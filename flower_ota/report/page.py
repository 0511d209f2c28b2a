"""Writes report.html, a single file that holds its own figures."""

import base64
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import jinja2
import pandas as pd

from flower_ota.config.jobs import file_stem
from flower_ota.config.loader import to_yaml
from flower_ota.report.answer import answer
from flower_ota.report.cost_tables import clock_table, cost_table, ranking_tables, target_table
from flower_ota.report.curves import BANDS
from flower_ota.report.description import description, run_warnings
from flower_ota.report.figures import (
    MOST_POINTS,
    comparison_figure,
    cost_figures,
    error_figures,
    learning_figures,
    point_count,
    saved,
    scaling_figures,
)
from flower_ota.report.network_map import channel_figures
from flower_ota.report.style import Picture, house_style, save
from flower_ota.report.tables import Table, final_table, training_table
from flower_ota.report.uplink_choice import uplink_choices
from flower_ota.report.uplink_map import CAPTION, uplink_map
from flower_ota.results.files import write_text
from flower_ota.results.ranking import ranking, trial_costs
from flower_ota.results.reading import Results, read_results
from flower_ota.results.spending import has_clock, target_costs
from flower_ota.results.summary import final_summary, to_csv, training_columns

# The template is in this module because Flower leaves .html files out when it bundles an app.
_TEMPLATE = """<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
      content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>{{ title }}</title>
<style>
body { font: 15px/1.5 system-ui, sans-serif; color: #1c1c1c; background: #fff; max-width: 1180px;
       margin: 2rem auto; padding: 0 1rem; overflow-wrap: break-word; }
h2 { border-bottom: 1px solid #ddd; margin-top: 2.5rem; }
p { max-width: 50rem; }
.lead { font-size: 18px; }
.warning { background: #fff3d6; border-left: 4px solid #e69f00; padding: .5rem 1rem; }
figure { display: inline-block; vertical-align: top; margin: 1rem 1rem 1rem 0; max-width: 100%; }
img { width: 100%; display: block; }
figcaption, .note { color: #555; font-size: 13px; }
.scroll { overflow-x: auto; }
table { border-collapse: collapse; font-size: 14px; font-variant-numeric: tabular-nums; }
th, td { text-align: left; vertical-align: top; padding: .25rem .6rem; border-bottom: 1px solid #e6e6e6; }
th { border-bottom: 2px solid #999; vertical-align: bottom; }
.figures td { white-space: nowrap; }
pre { background: #f6f6f6; padding: 1rem; overflow-x: auto; }
</style></head><body>
<h1>{{ title }}</h1>
{% for section in sections %}
{% if section.title %}<h2>{{ section.title }}</h2>{% endif %}
{% if section.lead %}<p class="lead">{{ section.lead }}</p>{% endif %}
{% for text in section.warnings %}<p class="warning">{{ text }}</p>{% endfor %}
{% for text in section.paragraphs %}<p>{{ text }}</p>{% endfor %}
{% for picture in section.pictures %}
<figure style="width: {{ (picture.inches * 146) | round | int }}px">
<div class="scroll"><img src="data:image/png;base64,{{ encode(picture.png) }}" alt="{{ picture.caption }}"
style="min-width: {{ (picture.inches * 96) | round | int }}px"></div>
<figcaption>{{ picture.caption }}</figcaption></figure>
{% endfor %}
{% for table in section.tables %}
<h3>{{ table.title }}</h3>
<div class="scroll"><table{% if table.names %} class="figures"{% endif %}>
<tr>{% for cell in table.header %}<th>{{ cell }}</th>{% endfor %}</tr>
{% for row in table.rows %}<tr>{% for cell in row %}<td>{{ cell }}</td>{% endfor %}</tr>
{% endfor %}</table></div>
{% if table.note %}<p class="note">{{ table.note }}</p>{% endif %}
{% endfor %}
{% for name, text in section.settings.items() %}
<details><summary>All settings of {{ name }}</summary><pre>{{ text }}</pre></details>
{% endfor %}
{% endfor %}
<p class="note">This report was made by flower-ota, which builds on arXiv:2501.17874.</p>
</body></html>
"""


@dataclass
class Section:
    """One section of the page. Its `lead` comes first, in larger type. All text is escaped."""

    title: str
    warnings: list[str] = field(default_factory=list)
    paragraphs: list[str] = field(default_factory=list)
    pictures: list[Picture] = field(default_factory=list)
    tables: list[Table] = field(default_factory=list)
    settings: dict[str, str] = field(default_factory=dict)
    lead: str = ""


def write_page(path: Path, title: str, sections: Sequence[Section]) -> Path:
    """Write a page that needs no other file, and return its path."""
    template = jinja2.Environment(autoescape=True, trim_blocks=True).from_string(_TEMPLATE)
    write_text(
        path,
        template.render(title=title, sections=sections, encode=lambda png: base64.b64encode(png).decode()),
    )
    return path


def write_report(folders: Sequence[Path], out: Path) -> Path:
    """Write the report of one or more results folders into `out`, and return the path of report.html.

    The figures are also saved in `out`/figures, and the tables in CSV files. If there are several folders,
    each gets a subfolder for these.
    """
    read = [read_results(folder) for folder in folders]
    distinct = len({run.path.name for run in read}) == len(read)
    runs = {
        run.path.name if distinct else f"{number} {run.path.name}": run for number, run in enumerate(read, 1)
    }
    with house_style():
        if len(runs) == 1:
            return write_page(out / "report.html", read[0].path.name, _sections("", read[0], out))
        sections = [
            section
            for number, (label, run) in enumerate(runs.items(), 1)
            for section in _sections(f"{label}: ", run, out / f"{number}-{file_stem(run.path.name)}")
        ]
        if figure := comparison_figure(runs):
            picture = save(figure, out / "figures" / "comparison", "The learning curves of all runs.")
            sections.insert(0, Section("Side by side", pictures=[picture]))
        return write_page(out / "report.html", f"{len(runs)} runs", sections)


def _sections(prefix: str, results: Results, out: Path) -> list[Section]:
    """Write one run's figures and CSV files into `out`, and return its sections, with the answer first."""
    folder = out / "figures"
    opening = Section(prefix + "Summary", run_warnings(results))
    sections = [opening]
    if not results.metrics.empty:
        summary = final_summary(results)
        write_text(out / "summary.csv", to_csv(summary, results.swept_keys))
        by_trial = trial_costs(results)
        ranked = ranking(by_trial, results.swept)
        paragraphs, opening.tables = answer(results, ranked)
        opening.lead, *opening.paragraphs = paragraphs
        sections += [
            _results_section(prefix + "Results", results, summary, folder),
            Section(prefix + "Aggregation error", pictures=saved(error_figures(results), folder)),
            _cost_section(prefix + "Costs", results, summary, by_trial, ranked, out),
        ]
    pictures = saved(channel_figures(results), folder)
    settings = {results.path.name: to_yaml(results.experiment)}
    sections.append(Section(prefix + "Settings", [], description(results), pictures, settings=settings))
    return [
        each
        for each in sections
        if each.lead or each.warnings or each.pictures or each.tables or each.settings
    ]


def _results_section(title: str, results: Results, summary: pd.DataFrame, folder: Path) -> Section:
    paragraphs = [BANDS] if results.metrics["trial"].nunique() > 1 else []
    if (points := point_count(results)) > 1:
        key = results.swept[0]
        drawn = f"the first {MOST_POINTS} points" if points > MOST_POINTS else "each point"
        paragraphs.append(
            f"For a sweep, the report draws the results against {key}, and the learning curves of {drawn}. "
            "The tables have all points. To draw any other column or cost, use flower-ota plot, for example "
            f"with --y gain --x round --where {key}={results.swept_keys[key].texts[0]}."
        )
    tables = [final_table(results, summary)]
    if training_columns(results.metrics):
        tables.append(training_table(results, summary))
    return Section(title, [], paragraphs, saved(learning_figures(results), folder), tables)


def _cost_section(
    title: str,
    results: Results,
    summary: pd.DataFrame,
    by_trial: pd.DataFrame,
    ranked: pd.DataFrame,
    out: Path,
) -> Section:
    """Write costs.csv, ranking.csv and uplink-map.csv if they have rows, and return the section on costs."""
    tables: list[Table] = []
    if not ranked.empty:
        write_text(out / "ranking.csv", to_csv(ranked, results.swept_keys))
        tables += ranking_tables(results, ranked)
    tables.append(cost_table(results, summary))
    if has_clock(results.metrics):
        tables.append(clock_table(results))
    if not (reaching := target_costs(results)).empty:
        write_text(out / "costs.csv", to_csv(reaching, results.swept_keys))
        tables.append(target_table(results, reaching))
    figures = [*scaling_figures(results, by_trial), *cost_figures(results)]
    if not (choices := uplink_choices(results, by_trial)).empty:
        write_text(out / "uplink-map.csv", to_csv(choices, results.swept_keys))
        figures.insert(0, ("uplink-map", CAPTION, uplink_map(choices)))
    return Section(title, pictures=saved(figures, out / "figures"), tables=tables)
