"""report.html: one file with its figures inside."""

import base64
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import jinja2
import pandas as pd

from flower_ota.config.jobs import file_stem
from flower_ota.config.loader import to_yaml
from flower_ota.report.cost_tables import clock_table, cost_table, ranking_tables, target_table
from flower_ota.report.curves import BANDS
from flower_ota.report.figures import (
    MOST_POINTS,
    comparison_figure,
    cost_figures,
    error_figures,
    learning_figures,
    saved,
    scaling_figures,
)
from flower_ota.report.network_map import channel_figures
from flower_ota.report.style import Picture, house_style, save
from flower_ota.report.tables import Table, final_table, training_table
from flower_ota.report.uplink_choice import uplink_choices
from flower_ota.report.uplink_map import CAPTION, uplink_map
from flower_ota.results.files import write_text
from flower_ota.results.pairing import unpaired_warning
from flower_ota.results.ranking import ranking, trial_costs
from flower_ota.results.reading import Results, read_results
from flower_ota.results.spending import has_clock, target_costs
from flower_ota.results.summary import final_summary, to_csv, training_columns

# It stands here, not in an .html file, since Flower's bundle would drop one.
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
<p class="note">Made by flower-ota, after arXiv:2501.17874.</p>
</body></html>
"""


@dataclass
class Section:
    """A part of the page. All of its text is escaped."""

    title: str
    warnings: list[str] = field(default_factory=list)
    paragraphs: list[str] = field(default_factory=list)
    pictures: list[Picture] = field(default_factory=list)
    tables: list[Table] = field(default_factory=list)
    settings: dict[str, str] = field(default_factory=dict)


def write_page(path: Path, title: str, sections: Sequence[Section]) -> Path:
    """Write a self-contained page."""
    template = jinja2.Environment(autoescape=True, trim_blocks=True).from_string(_TEMPLATE)
    write_text(
        path,
        template.render(title=title, sections=sections, encode=lambda png: base64.b64encode(png).decode()),
    )
    return path


def write_report(folders: Sequence[Path], out: Path) -> Path:
    """Write report.html, the figures and summary.csv of one or more results folders into `out`."""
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
            picture = save(figure, out / "figures" / "comparison", "Learning curves of all runs.")
            sections.insert(0, Section("Side by side", pictures=[picture]))
        return write_page(out / "report.html", f"{len(runs)} runs", sections)


def _sections(prefix: str, results: Results, out: Path) -> list[Section]:
    folder, sections = out / "figures", [Section(prefix + "Results", _warnings(results))]
    if not results.metrics.empty:
        summary = final_summary(results)
        write_text(out / "summary.csv", to_csv(summary, results.swept_keys))
        own = [training_table(results, summary)] if training_columns(results.metrics) else []
        sections[0].paragraphs = [BANDS]
        sections[0].pictures = saved(learning_figures(results), folder)
        sections[0].tables = [final_table(results, summary), *own]
        sections += [
            Section(prefix + "Aggregation error", pictures=saved(error_figures(results), folder)),
            _cost_section(prefix + "Costs", results, summary, out),
        ]
    pictures = saved(channel_figures(results), folder)
    settings = {results.path.name: to_yaml(results.experiment)}
    sections.append(Section(prefix + "Settings", [], _description(results), pictures, settings=settings))
    return [each for each in sections if each.pictures or each.tables or each.warnings]


def _cost_section(title: str, results: Results, summary: pd.DataFrame, out: Path) -> Section:
    """Write costs.csv, ranking.csv and uplink-map.csv where they have rows, and return what shows them."""
    by_trial = trial_costs(results)
    tables: list[Table] = []
    if not (ranked := ranking(by_trial, results.swept)).empty:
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


def _warnings(results: Results) -> list[str]:
    frame, warnings = results.metrics, []
    expected = sum(job.settings.rounds * len(job.settings.groups) for job in results.jobs)
    # A job whose groups are all apps ends when they do.
    may_end_early = all(group.app for job in results.jobs for group in job.settings.groups.values())
    if len(frame) < expected and not (may_end_early and results.status.get("status") == "complete"):
        warnings.append(
            f"Partial results: {len(frame):,} of {expected:,} rows ({results.status.get('status')})."
        )
    for job, failure in results.status.get("failed_jobs", {}).items():
        warnings.append(f"The job {job} failed: {failure.strip().splitlines()[-1]}")
    warnings += map(unpaired_warning, results.unpaired_groups)
    if len(groups := frame.loc[frame["status"] == "no-uploads", "group"].unique()):
        warnings.append(f"Some rounds had no upload, and left the model as it was, in: {', '.join(groups)}.")
    if len(groups := frame.loc[frame["status"] == "diverged", "group"].unique()):
        warnings.append(f"Models diverged in: {', '.join(groups)}. Test scores leave those rounds out.")
    if len(groups := frame.loc[frame["status"] == "exploded", "group"].unique()):
        warnings.append(f"The test loss exploded, to over ten times the first, in: {', '.join(groups)}.")
    if (
        results.swept
        and len(frame[results.swept].drop_duplicates()) > MOST_POINTS
        and frame["round"].max() > 1
    ):
        warnings.append(
            f"Learning curves are drawn for the first {MOST_POINTS} sweep points; the tables have all."
        )
    return warnings


def _description(results: Results) -> list[str]:
    experiment, settings = results.experiment, results.jobs[0].settings
    network, radio, channel = settings.network, settings.radio, settings.channel
    groups = "; ".join(
        f"{name} ({Path(str(group.task or group.app or group.client_app)).name}, {group.devices} devices)"
        for name, group in settings.groups.items()
    )
    schemes = {job.scheme_name: job.scheme for job in reversed(results.jobs)}
    solvers = ", ".join(
        name
        if name not in schemes or not schemes[name].has_radio or schemes[name].access
        else f"{name} ({Path(str(schemes[name].power_control)).name})"
        for name in experiment.schemes
    )
    sweep = "; ".join(f"{key} over [{', '.join(results.swept_keys[key].texts)}]" for key in results.swept)
    sites = (
        f"{network.aps} APs with {network.ap_antennas} antennas, {network.cells} base stations with "
        f"{network.bs_antennas}, distribution mode {network.distribution_mode}, channel model "
        f"{Path(str(channel.model)).name}. "
    )
    return [
        f"Trials: {experiment.trials}. Rounds: {settings.rounds}. Seed: {settings.seed}. Groups: {groups}. "
        f"Schemes: {solvers}.",
        (f"Swept: {sweep}. At the first point: " if sweep else "")
        + (f"Channels from {Path(channel.path).name}. " if channel.path else sites)
        + f"Data power {radio.max_power_dbm:g} dBm and pilots {radio.pilot_power_dbm:g} dBm, unless a "
        f"scheme or group sets its own. Noise {radio.noise_dbm:g} dBm.",
    ]
