"""A result's description as HTML: a whole report, or a view in a notebook. The template escapes all text."""

from importlib import resources

import jinja2

from coanda.contract.blocks import Title
from coanda.contract.origin import now, version
from coanda.contract.results import Described

from .plots import house_style


def report_of(result: Described) -> str:
    return _rendered(result, is_report=True)


def for_a_notebook(result: Described) -> str:
    """Without the details, which take seconds to draw. It names the files instead."""
    return _rendered(result, is_report=False)


@house_style()
def _rendered(result: Described, is_report: bool) -> str:
    blocks, source = list(result.describe()), (resources.files(__package__) / "page.html").read_text(encoding="utf-8")
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    return environment.from_string(source).render(
        is_report=is_report,
        title=next((block for block in blocks if isinstance(block, Title)), None),
        stamp=f"{now().replace('T', ' ')} · coanda {version()}",
        warnings=getattr(result, "warnings", []),
        blocks=blocks,
        files=result.files,
        kind_of=lambda block: type(block).__name__,
    )
