"""Every Python example runs, a page at a time, in an empty folder, and every command and benchmark exists."""

import re
import shlex
from pathlib import Path

import numpy as np
import pytest
from markdown.extensions.toc import slugify

from lagcurve.cli.app import app

ROOT = Path(__file__).parent.parent
PAGES = {
    page.relative_to(ROOT).as_posix().removeprefix("docs/"): page.read_text("utf-8")
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
}
EXAMPLES = {
    name: re.findall(r"^```python\n(.*?)^```", text, re.DOTALL | re.MULTILINE) for name, text in PAGES.items()
}
COMMANDS = [
    line
    for text in PAGES.values()
    for block in re.findall(r"^```sh\n(.*?)^```", text, re.DOTALL | re.MULTILINE)
    for line in block.replace("\\\n", "").splitlines()
    if line.startswith("lagcurve ")
]
PAGES_THAT_WARN = {
    "README.md",
    "tutorials/claims.md",
    "guides/checks.md",
    "guides/codes.md",
    "guides/long-follow-up.md",
}


# Dask leaves some sockets to the garbage collector.
@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning")
@pytest.mark.parametrize("page", [page for page, examples in EXAMPLES.items() if examples])
def test_examples_run_and_warn_only_where_the_page_says_so(page, tmp_path, monkeypatch, recwarn):
    monkeypatch.chdir(tmp_path)
    made = {"__name__": "__main__"}
    exec(compile("\n".join(EXAMPLES[page]), page, "exec"), made)
    if page == "README.md":
        shown = np.array(re.findall(r"^\| (\d{4}) \| (\S+) \| (\S+) \| (\S+) \|$", PAGES[page], re.M), float)
        assert shown == pytest.approx(
            made["premium"]["time", "estimate", "conf_low", "conf_high"].to_numpy(), abs=0.02
        )
    warnings = [str(warning.message) for warning in recwarn if warning.category.__name__ == "LagcurveWarning"]
    assert bool(warnings) == (page in PAGES_THAT_WARN), warnings


@pytest.mark.parametrize("page", ["README.md", "CHANGELOG.md", "bench/README.md"])
def test_links_into_the_manual_lead_to_its_headings(page):
    """MkDocs checks only the links within the manual."""
    links = re.findall(r"\]\((?:\.\./)?docs/([\w/-]+\.md)(?:#([\w-]+))?\)", (ROOT / page).read_text("utf-8"))
    assert links
    for target, anchor in links:
        headings = re.findall(r"^#+ (.+)", PAGES[target], re.M)
        assert not anchor or anchor in [slugify(each, "-") for each in headings], (target, anchor)


def test_commands_use_flags_that_exist():
    assert COMMANDS
    for line in COMMANDS:
        arguments = shlex.split(line, comments=True)[1:]
        command, *_ = app.parse_args(arguments, exit_on_error=False)
        assert command.__name__ == arguments[0]


def test_every_benchmark_is_listed_and_every_one_that_is_named_exists():
    scripts = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts)
        for path in (ROOT / "bench").glob("*/*.py")
        if '__name__ == "__main__"' in path.read_text("utf-8")
    }
    listed = re.findall(r"^\| `(bench[\w.]+)", (ROOT / "bench" / "README.md").read_text("utf-8"), re.M)
    assert set(listed) == scripts
    manual = "\n".join(PAGES.values())
    named = set(re.findall(r"python -m\s+(bench[\w.]*)", manual))
    assert named and named <= scripts
    assert [path for path in re.findall(r"\bbench/[\w/]+\.py", manual) if not (ROOT / path).exists()] == []


def test_every_file_that_the_guide_to_contributing_names_exists():
    page = (ROOT / "docs" / "contributing.md").read_text("utf-8")
    paths = set(re.findall(r"`([\w/]+(?:\.py|/))`", page)) - {"lint/"}
    missing = [
        path for path in paths if not any((top / path).exists() for top in (ROOT, ROOT / "src" / "lagcurve"))
    ]
    assert len(paths) > 30 and not missing
