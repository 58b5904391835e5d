"""A certificate and its report as a notebook shows them."""

import html
import re
from dataclasses import dataclass

from samegrid.errors import InputError, suggestion
from verify.certificate import CertificateRecord
from verify.report import labels
from verify.report.holdings import holdings
from verify.report.losses import LossWording
from verify.report.summary import summary_parts
from verify.report.uncertainty import Uncertainty

# The classes keep a notebook from reading names between dollar signs as mathematics.
_FRAME = '<div class="tex2jax_ignore mathjax_ignore">{}</div>'
_SECTION = re.compile(r'<section id="([\w-]+)".*?</section>', re.DOTALL)


@dataclass(frozen=True, repr=False)
class Page:
    """A whole HTML page, which a notebook shows in a frame so that its styles stay inside."""

    html: str
    height: int = 900

    def __repr__(self) -> str:
        return f"<a page of {len(self.html):,} characters: see it in a notebook, or write .html>"

    def _repr_html_(self) -> str:
        style = f"width: 100%; height: {self.height}px; border: 0; resize: vertical"
        return f'<iframe sandbox style="{style}" srcdoc="{html.escape(self.html)}"></iframe>'

    def section_names(self) -> list[str]:
        return _SECTION.findall(self.html)

    def section(self, name: str) -> "Page":
        sections = {found[1]: found[0] for found in _SECTION.finditer(self.html)}
        if name not in sections:
            raise InputError(f"this report has no part {name!r}. {suggestion(str(name), sections)}")
        head = self.html[: self.html.index("<body")]
        return Page(f"{head}<body>{sections[name]}</body></html>", 560)


def overview(certificate: CertificateRecord, title: str, uncertainty: Uncertainty | None) -> str:
    """The terminal's summary, with its weights as a table. Bounds are rounded outward."""
    above, _, below = summary_parts(certificate, title, uncertainty or Uncertainty())
    heading, _, figures = above.partition("\n")
    held = holdings(certificate)
    rows = [_row("th", "asset", "policy", "optimal weight")]
    for holding in held.shown:
        optimal = labels.between(holding.optimal or (None, None), 2, "%")
        optimal = optimal if certificate.states else "not audited"
        rows.append(_row("td", holding.asset, labels.percent(holding.weight), optimal))
    if held.folded:
        rows.append(_row("td", f"and {len(held.folded)} more", "", ""))
    parts = [
        _element("h4", heading),
        _element("pre", figures),
        f"<table>{''.join(rows)}</table>",
        _element("pre", below),
        *(
            _element("p", f"Warning: {warning}")
            for warning in LossWording.of(certificate).other_warnings
        ),
    ]
    return _FRAME.format("".join(parts))


def preformatted(text: str) -> str:
    return _FRAME.format(_element("pre", text))


def _element(tag: str, text: str) -> str:
    return f"<{tag}>{html.escape(text)}</{tag}>"


def _row(tag: str, *cells: str) -> str:
    return f"<tr>{''.join(_element(tag, cell) for cell in cells)}</tr>"
