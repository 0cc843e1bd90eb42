"""The examples of docs/revising.md, as they are written."""

from pathlib import Path

import numpy as np
import pytest
from doc_examples import commands, fenced_blocks

from melody_hf import Plan, Score
from melody_hf.cli import main
from melody_hf.music.keys import parse_key
from melody_hf.music.plan import chords_of_sections, melody_in_beats
from melody_hf.pipeline.takes import load_take

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore")]
PAGE = (Path(__file__).parents[2] / "docs" / "revising.md").read_text(encoding="utf-8")


@pytest.fixture
def follow(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def recipe(heading, pipe):
        monkeypatch.setattr("melody_hf.cli.loading.load_pipeline", lambda *_: pipe)
        for language, code in fenced_blocks(PAGE.split(f"### {heading}")[1].split("###")[0]):
            if language == "csv":
                Path("cues.csv").write_text(code)
            for _, *words in commands(code) if language == "sh" else ():
                assert main([*words, "--seed=1", "--model=melody-base"]) == 0

    return recipe


def test_the_first_example(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(fenced_blocks(PAGE)[0][1], {})
    assert load_take("funk.flac").plan.key == "G minor"


def test_six_cues_on_one_theme(follow, base):
    def opening(plan):
        """Its first notes' degrees of the scale. The shortest cue then closes on the tonic."""
        key, degrees = parse_key(plan.key), (0, 1, 1, 2, 2, 3, 3, 4, 5, 5, 6, 6)
        return [degrees[(note.pitch - key.tonic) % 12] for note in melody_in_beats(plan)][:4]

    follow("Six cues", base)
    cues = [load_take(path).plan for path in Path("soundtrack").glob("*.wav")]
    assert list(map(opening, cues)) == [opening(Plan.load("theme.mid"))] * 6
    assert {"3/4", "2/4", "4/4"} == {plan.time_signature for plan in cues}


def test_a_bed_is_cut_and_then_thinned(follow, base):
    follow("A bed", base)
    bed, cut, calm = (load_take(f"bed{name}.wav") for name in ("", "-72", "-calm"))
    assert [take.audio.seconds for take in (bed, cut, calm)] == [90, 72, 72]
    np.testing.assert_allclose(
        cut.audio.samples[:, :96_000], bed.audio.samples[:, :96_000], 0, 1e-6
    )
    assert list(melody_in_beats(calm.plan)) == list(melody_in_beats(cut.plan))
    assert chords_of_sections(calm.plan.sections) == chords_of_sections(cut.plan.sections)
    assert "drums" in cut.recipe["band"].keys() - calm.recipe["band"].keys()


@pytest.mark.parametrize("model", ["base", "planned"])
def test_a_loop_gets_new_drums_stems_and_midi(follow, request, model):
    follow("A loop", request.getfixturevalue(model))
    old, new = load_take("beat.wav"), load_take("beat-2.wav")
    assert new.plan == old.plan and new.audio.markup.loop == old.audio.markup.loop
    stems = [load_take(f"beat-2-{part}.wav").audio.samples for part in old.recipe["band"]]
    np.testing.assert_allclose(sum(stems), new.audio.samples, atol=1e-5)
    assert Plan.load("beat-2.mid").bpm == pytest.approx(92, abs=0.01)
    if old.score:
        pairs = zip(old.score.staves, Score.load("beat-2.mid").staves, strict=True)
        assert {before.part for before, after in pairs if before != after} == {"drums"}
