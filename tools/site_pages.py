"""MkDocs' hooks, which let docs/ be written for the repository and still make a whole site.

The README becomes the home page, and each public name gets a page from its docstring. A file or folder
outside docs/ gets a page that shows it, if a page links to it. MkDocs refuses a link to nothing.
"""

import json
import posixpath
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files, InclusionLevel
from mkdocs.structure.pages import Page

import flower_ota

ROOT = Path(__file__).resolve().parents[1]
# The pages that stand outside docs/, and their places on the site.
MOVED = {"README.md": "index.md", "CONTRIBUTING.md": "contributing.md"}
# The classes whose arguments are a config's keys, and their sections of docs/configuration.md.
SETTINGS = {
    "Experiment": "top-level",
    "Group": "groups",
    "Scheme": "schemes",
    "Network": "network",
    "Propagation": "network",
    "Radio": "radio",
    "Ofdm": "radio",
    "Channel": "channel",
}
LANGUAGES = {
    ".py": "python",
    ".yaml": "yaml",
    ".yml": "yaml",
    ".cff": "yaml",
    ".toml": "toml",
    ".patch": "diff",
}
# Code comes first, so that what only looks like a link is skipped.
LINK = re.compile(r"(?s:```.*?```)|`[^`\n]*`|\]\((?P<path>[^)#:\s]+)(?P<anchor>#[^)\s]*)?\)")


def _place(path: str) -> str:
    """Return where a path of the repository stands on the site."""
    if path in MOVED:
        return MOVED[path]
    if path.startswith("docs/") and not (ROOT / path).is_dir():
        return path.removeprefix("docs/")
    return "repository/" + re.sub(r"(^|/)\.", r"\1dot-", path) + ".md"  # web servers hide dot files


def _relinked(markdown: str, source: str, linked: set[str]) -> str:
    """Return the text of the file `source` with the site's links, and add their targets to `linked`."""

    def for_site(match: re.Match[str]) -> str:
        if match["path"] is None:
            return match[0]
        target = posixpath.normpath(posixpath.join(posixpath.dirname(source), match["path"]))
        if target.startswith(("..", "/")) or not (ROOT / target).exists():
            return match[0]
        linked.add(target)
        path = posixpath.relpath(_place(target), posixpath.dirname(_place(source)))
        return f"]({path}{match['anchor'] or ''})"

    return LINK.sub(for_site, markdown)


def _listing(path: Path) -> str:
    return f"````{LANGUAGES.get(path.suffix, 'text')}\n{path.read_text('utf-8').rstrip()}\n````"


def _notebook(path: Path) -> Iterator[str]:
    for cell in json.loads(path.read_bytes())["cells"]:
        text = "".join(cell["source"])
        yield text if cell["cell_type"] == "markdown" else f"```python\n{text}\n```"


def _repository_page(name: str, linked: set[str]) -> str:
    path = ROOT / name
    if path.suffix == ".ipynb":
        title, *cells = (_relinked(cell, name, linked) for cell in _notebook(path))
        return "\n\n".join([title, f"[Download this notebook]({path.name})", *cells])
    if path.suffix == ".md":
        return _relinked(path.read_text("utf-8"), name, linked)
    parts = [f"# `{name}`"]
    if path.is_file():
        parts.append(_listing(path))
    for file in sorted(each for each in path.rglob("*") if each.suffix in LANGUAGES):
        parts += [f"## `{file.relative_to(path).as_posix()}`", _listing(file)]
    return "\n\n".join(["---\nsearch: {exclude: true}\n---", *parts])


def _api_page(name: str) -> str:
    if name not in SETTINGS:
        return f"::: flower_ota.{name}\n"
    return (
        f"::: flower_ota.{name}\n    options: {{members: false, merge_init_into_class: false}}\n\n"
        f"Its keyword arguments are the [config's keys](../configuration.md#{SETTINGS[name]}), listed there "
        "with their units and defaults.\n"
    )


def _listed(entry: Any) -> Iterator[str]:
    if isinstance(entry, str):
        yield entry
    else:
        for each in entry.values() if isinstance(entry, dict) else entry:
            yield from _listed(each)


def on_config(config: MkDocsConfig) -> None:
    """Complete the navigation."""
    assert config.nav is not None
    docs, listed = Path(config.docs_dir), set(_listed(config.nav))
    if more := sorted({path.relative_to(docs).as_posix() for path in docs.rglob("*.md")} - listed):
        config.nav.append({"More": more})
    names = sorted(flower_ota.__all__, key=str.lower)
    config.nav.append({"Public names": [{name: f"api/{name}.md"} for name in names]})


def on_files(files: Files, config: MkDocsConfig) -> None:
    """Add the pages that are not files in docs/."""
    linked = set[str]()
    for page in files.documentation_pages():
        _relinked(page.content_string, f"docs/{page.src_uri}", linked)
    for name in flower_ota.__all__:
        files.append(File.generated(config, f"api/{name}.md", content=_api_page(name)))
    linked |= MOVED.keys()
    while missing := sorted(name for name in linked if _place(name) not in files.src_uris):
        for name in missing:
            text = _repository_page(name, linked)
            files.append(
                File.generated(config, _place(name), content=text, inclusion=InclusionLevel.NOT_IN_NAV)
            )
            if name.endswith(".ipynb"):
                files.append(File.generated(config, f"repository/{name}", abs_src_path=str(ROOT / name)))


def on_page_markdown(markdown: str, page: Page, config: MkDocsConfig, files: Files) -> str:
    """Give a page of docs/ the site's links. On that of the API, each name leads to its own page."""
    if page.file.generated_by:
        return markdown
    markdown = _relinked(markdown, f"docs/{page.file.src_uri}", set())
    if page.file.src_uri == "api.md":
        return re.sub(rf"(?<!\[)`({'|'.join(flower_ota.__all__)})`", r"[`\1`](api/\1.md)", markdown)
    return markdown
