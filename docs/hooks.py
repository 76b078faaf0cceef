"""What MkDocs needs to build the site from Markdown that is written for the repository.

It adds the pages that lie outside this folder, the notebook and the API reference. It also turns equations
into MathML, which browsers draw without fetching a script.
"""

import html
import importlib
import json
import re
from collections.abc import Iterator
from pathlib import Path

import griffe
from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[1]
OUTSIDE = {
    "README.md": "index.md",
    "CONTRIBUTING.md": "contributing.md",
    "CHANGELOG.md": "changelog.md",
    "CITATION.cff": "citation.txt",
    "LICENSE": "license.txt",
}
PACKAGES = ["bluesky_tes", *(f"bluesky_tes.{name}" for name in ("devices", "plans", "callbacks", "sim"))]
LINK = re.compile(r"(?<=\]\()[^)#]+")
EQUATION = re.compile(r'(<(span|div) class="arithmatex">)\\[(\[](.*?)\\[)\]](?=</\2>)', re.DOTALL)
SHARED_ENTRY = re.compile(r"^([*\w]+(?:, [*\w]+)+)((?:\n    .*)+)", re.MULTILINE)


class OneNameAnEntry(griffe.Extension):
    """Repeat a docstring's entry "a, b" for each name. Otherwise b gets the type and default of a."""

    def on_instance(self, *, obj: griffe.Object, **_: object) -> None:
        if obj.docstring:
            obj.docstring.value = SHARED_ENTRY.sub(
                lambda entry: "\n".join(name + entry[2] for name in entry[1].split(", ")), obj.docstring.value
            )


def on_files(files: Files, config: MkDocsConfig) -> Files:
    for name, content in _further_pages():
        files.append(File.generated(config, name, content=content))
    return files


def on_page_markdown(markdown: str, **_: object) -> str:
    def on_the_site(link: re.Match[str]) -> str:
        return OUTSIDE.get(link[0].removeprefix("../"), link[0].removeprefix("docs/"))

    return LINK.sub(on_the_site, markdown)


def on_page_content(content: str, **_: object) -> str:
    def as_mathml(equation: re.Match[str]) -> str:
        opening, tag, latex = equation.groups()
        latex = html.unescape(latex).replace(r"\arg", r"\operatorname{arg}")  # The converter lacks it.
        mathml = convert(latex, display="block" if tag == "div" else "inline")
        return opening + mathml.replace(r"\_", "_")  # The converter keeps the backslash in text.

    return EQUATION.sub(as_mathml, content)


def _further_pages() -> Iterator[tuple[str, str]]:
    for source, name in OUTSIDE.items():
        yield name, (ROOT / source).read_text(encoding="utf-8")
    yield "notebook.md", _notebook_page()
    for package in PACKAGES:
        yield f"api/{package.rpartition('.')[2]}.md", _reference_page(package)


def _notebook_page() -> str:
    cells = json.loads((ROOT / "docs" / "tutorial.ipynb").read_text(encoding="utf-8"))["cells"]
    forms = {"code": "```python\n{}\n```", "markdown": "{}"}
    title, *rest = (forms[cell["cell_type"]].format("".join(cell["source"])) for cell in cells)
    return "\n\n".join([title, "[Download this notebook](tutorial.ipynb) to run it in Jupyter.", *rest])


def _reference_page(package: str) -> str:
    """List the public names in the order of the package's stub, which keeps related ones together."""
    module = importlib.import_module(package)
    stub = Path(f"{module.__file__}i").read_text(encoding="utf-8")
    entries = (f"::: {package}{path}.{name}" for path, name in re.findall(r"from (\S+) import (\w+)", stub))
    return "\n\n".join([f"# {package}", f"{module.__doc__} Import these names from `{package}`.", *entries])
