"""The docs name everything that is public, and link only to what exists."""

import dataclasses
import importlib
import inspect
import re
from pathlib import Path

import pytest
import released

import melody_hf
from melody_hf.pipeline.options import Options

ROOT = Path(__file__).parents[1]
REFERENCE = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
LISTED = {word for code in re.findall(r"`([^`]+)`", REFERENCE) for word in re.findall(r"\w+", code)}
SET_FOR_TRANSFORMERS = {"config_class", "main_input_name"}


def public_names():
    yield from Options.__annotations__
    yield from (name for name in released.commands() if not name.endswith(".py"))
    yield from (path.partition(":")[2] for path in released.IMPORTED)
    for module in ("melody_hf.data", "melody_hf.corpus"):
        yield from importlib.import_module(module).__all__
    for name in melody_hf.__all__:
        yield name
        thing = getattr(melody_hf, name)
        yield from (member for member in released.describe(thing) if not member.startswith("_"))
        if dataclasses.is_dataclass(thing):
            yield from (field.name for field in dataclasses.fields(thing))
    for verb in ("__call__", "extend", "inpaint", "vary", "stream", "encode_prompt"):
        yield from list(inspect.signature(getattr(melody_hf.MeLoDyPipeline, verb)).parameters)[1:]


def test_the_reference_lists_every_public_name():
    assert not set(public_names()) - LISTED - SET_FOR_TRANSFORMERS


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
