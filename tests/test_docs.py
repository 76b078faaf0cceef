import json
import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

ROOT = Path(__file__).parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLE = re.compile(r"(?<!<!-- not run -->\n)^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)


def name(page):
    return page.name


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def run(examples, page):
    namespace = {"__name__": "example"}
    try:
        for example in examples:
            exec(compile(example, page.name, "exec"), namespace)
    finally:
        plt.close("all")
    return namespace


@pytest.mark.parametrize(
    "page", [page for page in PAGES if EXAMPLE.search(page.read_text("utf-8"))], ids=name
)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run(EXAMPLE.findall(page.read_text(encoding="utf-8")), page)


def test_the_notebook_finds_what_it_promises(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    notebook = ROOT / "docs" / "tutorial.ipynb"
    cells = json.loads(notebook.read_text(encoding="utf-8"))["cells"]
    results = run(["".join(cell["source"]) for cell in cells if cell["cell_type"] == "code"], notebook)
    assert results["curve"].g2.mean() == pytest.approx(1, abs=0.1)
    assert (results["statistics"].mean, results["statistics"].fano) == pytest.approx((2, 1), abs=0.15)


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / path if path else page
        assert target.exists()
        assert not anchor or anchor in anchors(target)
