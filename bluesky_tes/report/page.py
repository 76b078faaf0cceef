"""The pieces of an HTML page. All text is escaped here, and nothing is fetched from elsewhere."""

import base64
import io
from collections.abc import Iterable, Sequence
from html import escape

from matplotlib.figure import Figure

FORMAT_VERSION = 1
WIDTH = 10  # Inches, of a figure.
STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1c2128; background: #fff; max-width: 62rem;
       margin: 2rem auto; padding: 0 1rem }
h2 { border-top: 1px solid #d0d7de; margin-top: 2.5rem; padding-top: 1rem }
h3 { margin: 1.4rem 0 .2rem; font-size: 1.05rem }
p { margin: .4rem 0 }
summary { cursor: pointer }
table { border-collapse: collapse; margin: 1rem 0; font-variant-numeric: tabular-nums }
th, td { text-align: left; vertical-align: top; padding: .15rem 1.5rem .15rem 0; overflow-wrap: anywhere }
th { font-weight: 600; overflow-wrap: normal }
thead th { border-bottom: 1px solid #d0d7de }
figure { margin: 1.5rem 0; break-inside: avoid }
img { width: 100% }
figcaption, footer { color: #57606a; font-size: .9rem }
footer { margin-top: 3rem }
.note { border-left: 4px solid #bf8700; background: #fff8e5; padding: .4rem .8rem }
"""


def page(title: str, body: Iterable[str], footer: str) -> str:
    """Make the whole page."""
    return "\n".join(
        [
            '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f'<meta name="bluesky-tes-report-version" content="{FORMAT_VERSION}">',
            f"<title>{escape(title)}</title>\n<style>{STYLE}</style>\n</head>\n<body>",
            heading(title, 1),
            *body,
            f"<footer>{escape(footer)}</footer>\n</body>\n</html>\n",
        ]
    )


def heading(text: str, level: int) -> str:
    """Make a heading; level 1 is the largest."""
    return f"<h{level}>{escape(text)}</h{level}>"


def paragraph(text: str, lead: str = "") -> str:
    """Make a paragraph, which may begin with a few bold words."""
    return f"<p>{_led(text, lead)}</p>"


def note(text: str, lead: str = "") -> str:
    """Make a paragraph that stands out, for a warning."""
    return f'<p class="note">{_led(text, lead)}</p>'


def table(rows: Iterable[Sequence[object]], header: Sequence[object] = (), folded: str = "") -> str:
    """Make a table whose first column names the rows. With a title in `folded`, it opens on a click."""

    def cells(tag: str, values: Sequence[object]) -> str:
        return "".join(f"<{tag}>{escape(str(value))}</{tag}>" for value in values)

    head = f"<thead><tr>{cells('th', header)}</tr></thead>" if header else ""
    body = "\n".join(f"<tr>{cells('th', row[:1])}{cells('td', row[1:])}</tr>" for row in rows)
    html = f"<table>{head}\n{body}\n</table>"
    return f"<details><summary>{escape(folded)}</summary>{html}</details>" if folded else html


def canvas(height: float = 3.5, *, has_map: bool = False) -> Figure:
    """Return an empty figure as wide as the page. Its height is in inches."""
    if has_map:
        return Figure((WIDTH, height), layout="compressed")
    return with_height(Figure(), height)


def with_height(figure: Figure, height: float) -> Figure:
    """Resize a figure. Its margins are fixed, because working them out would take as long as drawing."""
    figure.set_layout_engine("none")
    figure.set_size_inches(WIDTH, height)
    figure.subplots_adjust(0.8 / WIDTH, 0.55 / height, 0.98, 1 - 0.3 / height, wspace=0.22, hspace=0.42)
    return figure


def picture(figure: Figure, title: str, caption: str) -> str:
    """Embed a figure, with its caption."""
    svg = io.BytesIO()
    figure.savefig(svg, format="svg")
    source = f"data:image/svg+xml;base64,{base64.b64encode(svg.getvalue()).decode()}"
    return (
        f'<figure><img alt="{escape(title)}" src="{source}">'
        f"<figcaption><b>{escape(title)}.</b> {escape(caption)}</figcaption></figure>"
    )


def _led(text: str, lead: str) -> str:
    return f"<b>{escape(lead)}:</b> {escape(text)}" if lead else escape(text)
