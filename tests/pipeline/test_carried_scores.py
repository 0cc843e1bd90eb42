"""A take's file carries its score."""

import numpy as np
import pytest
import soundfile

from melody_hf.audio.markup import Markup
from melody_hf.audio.read import load_audio
from melody_hf.audio.write import write_audio
from melody_hf.music.plan import Plan, Section
from melody_hf.music.score import Score, Staff, score_from_midi, score_to_midi
from melody_hf.music.score_tag import tag_of_midi
from melody_hf.pipeline.output import MeLoDyPipelineOutput

PLAN = Plan(240, "C major", "4/4", [Section("verse", 1, "C"), Section("chorus", 1, "G")])
SCORE = Score([Staff("flute", "lead", [(0, 1, 72, 90)])], PLAN, np.arange(9) * 0.3)
SOUND = 0.1 * np.sin(np.arange(60_000, dtype=np.float32) / 9)[None, None]
FORMATS = ["wav", "flac", "mp3", "ogg"]


def take(score=SCORE, **fields):
    scores = score and [score]
    return MeLoDyPipelineOutput(SOUND, 24_000, plans=[PLAN], scores=scores, **fields)


@pytest.mark.parametrize("kind", FORMATS)
def test_the_score_comes_back_and_no_edit_inherits_it(tmp_path, kind):
    [path] = take().save(tmp_path / f"take.{kind}")
    assert Score.load(path) == score_from_midi(score_to_midi(SCORE))
    markup = load_audio(path).markup
    assert not any("score" in name for name in markup.tags)
    assert [at for at, _ in markup.markers] == pytest.approx([0, 1.2], abs=0.002)

    [edit] = take(None, sources=[markup]).save(tmp_path / f"edit.{kind}")
    [plain] = take().save(tmp_path / f"plain.{kind}", recipe=False)
    for other in (edit, plain):
        with pytest.raises(ValueError, match="carries no score"):
            Score.load(other)


@pytest.mark.parametrize("kind", FORMATS)
def test_a_long_piece_s_score_leaves_the_sound_readable(tmp_path, kind):
    tag = tag_of_midi(np.random.default_rng(0).bytes(500_000))
    write_audio(path := tmp_path / f"take.{kind}", SOUND[0], 24_000, Markup(score=tag))
    audio = load_audio(path)
    assert audio.markup.score == tag and audio.samples.shape == (1, 60_000)
    assert len(soundfile.read(path)[0]) == 60_000


@pytest.mark.parametrize(
    ("tag", "cause"), [("2:AAAA", "Upgrade melody-hf"), ("1:eJw=", "damaged"), ("?", "damaged")]
)
def test_a_score_that_cannot_be_read_names_the_cause(tmp_path, tag, cause):
    write_audio(tmp_path / "take.flac", SOUND[0], 24_000, Markup(score=tag))
    with pytest.raises(ValueError, match=cause):
        Score.load(tmp_path / "take.flac")
