"""The docs name what users can ask for, and link only to what exists."""

import inspect
import re
from pathlib import Path

import pytest

import melody_hf
from melody_hf.options import Options

ROOT = Path(__file__).parents[1]
REFERENCE = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
LISTED = {word for code in re.findall(r"`([^`]+)`", REFERENCE) for word in re.findall(r"\w+", code)}


def test_the_reference_lists_the_exported_names_and_the_options():
    names = {*melody_hf.__all__, *Options.__annotations__}
    for verb in ("__call__", "extend", "inpaint", "vary", "stream"):
        names |= set(inspect.signature(getattr(melody_hf.MeLoDyPipeline, verb)).parameters)
    assert not names - LISTED - {"self", "options"}


@pytest.mark.parametrize(
    "page", [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")], ids=lambda p: p.name
)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(
        r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")
    ):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_no_function_takes_the_pipeline_as_any():
    sources = (ROOT / "src").rglob("*.py")
    assert not [
        path for path in sources if re.search(r"pipe\w*: Any", path.read_text(encoding="utf-8"))
    ]
