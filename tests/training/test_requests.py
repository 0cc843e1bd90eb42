"""The made-up requests that the planner learns from."""

import numpy as np

from melody_hf.corpus.style import table
from melody_hf.training.requests import WORDING, Requests
from melody_hf.training.sentences import PlanHeader

BAND = {"lead": ("flute",), "harmony": ("piano",), "bass": ("tuba",), "drums": ("drums",)}
HEADER = PlanHeader(BAND, "piece", "none", None, "4/4", 100.0)


def test_a_header_changes_only_as_its_text_says():
    requests = Requests([(["polka"], HEADER), (["air"], HEADER._replace(band={"lead": ("oboe",)}))])
    rng, words, changed = np.random.default_rng(0), WORDING["words"], set()
    for _ in range(1000):
        text, header = requests.draw(["polka", "a caption that is too long"], HEADER, rng)
        changed |= {
            name for name in PlanHeader._fields if getattr(header, name) != getattr(HEADER, name)
        }
        assert header.band
        assert "caption" not in text
        assert "oboe" in text or "oboe" not in header.band.get("lead", ())
        assert header == HEADER or text != "polka"
        pace = {75: "slower", 133: "faster"}.get(round(header.bpm))
        shape = header.size if header.size != "piece" else header.ending.replace("none", "")
        for kind in filter(None, (header.mode, pace, shape)):
            assert any(word in text for word in words[kind]), text
        if text.endswith(" no drums"):
            assert "drums" not in header.band
    assert changed == {"band", "size", "ending", "mode", "bpm"}


def test_a_band_does_not_give_away_the_metre_but_a_text_does():
    odd = HEADER._replace(band={"lead": ("oboe",)}, signature="5/4")
    texts = ["polka", "polka in five"]
    requests, rng = Requests([(texts[:1], HEADER), (texts, odd)]), np.random.default_rng(0)
    drawn = [requests.draw(texts, odd, rng) for _ in range(300)]
    assert {(text, header.signature) for text, header in drawn if text in texts} == {
        ("polka", "4/4"),
        ("polka", "5/4"),
        ("polka in five", "5/4"),
    }
    assert all(header.band == odd.band for text, header in drawn if text in texts)


def test_the_held_out_wordings_stay_out():
    held = table("captions")["held_out"]
    words = [word for name, own in held.items() if name != "templates" for word in own]
    assert not [word for word in [*words, "minus", "spotlight"] if word in str(WORDING)]
