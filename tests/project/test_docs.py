"""The manual's snippets, links and lists, against the product."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

import fedopt
from fedopt.support.limits import MAX_PARTIES, MAX_POINTS_PER_ROUND, MAX_VARIABLES

ROOT = Path(__file__).parents[2]
PAGES = [
    ROOT / "README.md",
    *(page for folder in ("docs", "parties", "examples") for page in (ROOT / folder).rglob("*.md")),
]


def snippets(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.S | re.M)


def page_id(page):
    return str(page.relative_to(ROOT))


@pytest.mark.parametrize("page", sorted(filter(snippets, PAGES)), ids=page_id)
def test_python_snippets_run(page, tmp_path):
    (tmp_path / "page.py").write_text("\n".join(snippets(page)), "utf-8")
    done = subprocess.run([sys.executable, "page.py"], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("page", sorted(PAGES), ids=page_id)
def test_links_lead_somewhere(page):
    for file, heading in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / file if file else page
        assert target.exists(), file
        if heading:
            titles = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
            assert heading in [re.sub(r"[^\w -]", "", t.lower()).replace(" ", "-") for t in titles]


def test_the_api_page_has_every_public_name_and_status():
    text = (ROOT / "docs" / "api.md").read_text("utf-8")
    for name in fedopt.__all__:
        assert f"`{getattr(fedopt, name).__name__}" in text
    for status in fedopt.Status:
        assert f"| `{status.name}` | {status.value} |" in text


def test_the_stated_limits_are_the_enforced_ones():
    text = (ROOT / "docs" / "deployment.md").read_text("utf-8")
    assert f"| Variables | {MAX_VARIABLES:,} |" in text
    assert f"| Points in a round | {MAX_POINTS_PER_ROUND:,} |" in text
    assert f"| Parties | {MAX_PARTIES:,} |" in text
