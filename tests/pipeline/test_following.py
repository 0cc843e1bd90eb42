"""`accompany` and covers. What is heard is given here, since tests/analysis tests the hearing."""

from dataclasses import replace
from unittest import mock

import numpy as np
import pytest
from songs import RATE, song
from tunes import duet

from melody_hf import Plan, Score, Section, Timeline
from melody_hf.analysis.hearing import Heard
from melody_hf.audio.markup import Markup
from melody_hf.audio.mastering import loudness_of
from melody_hf.audio.read import Audio, load_audio
from melody_hf.music.chords import Chord
from melody_hf.music.instruments import INSTRUMENTS
from melody_hf.music.plan import chords_of_sections, melody_in_beats
from melody_hf.music.score import Staff
from melody_hf.notices import collected
from melody_hf.pipeline import accompaniments, lead_sheets
from melody_hf.pipeline.results import Result

pytestmark = pytest.mark.filterwarnings("ignore")
LEAD_IN = 0.7
BEATS = LEAD_IN + np.cumsum([0, *np.linspace(0.3, 0.4, 12)]) - 0.3  # the first is not played
TUNE = "r E3 G3 E3 | F3 A3 C4 A3 | G3:4"


@pytest.fixture
def hearing(monkeypatch):
    """Returns a recording after a lead-in, which is then heard as three bars that slow down."""

    def recording(is_alone=False, tuning=0.0, rate=RATE, channels=1):
        section = Section(None, 3, "F#" if is_alone else "C | F | G", TUNE)
        plan = Plan(60 / 0.35, "C major", "4/4", [section], first_beat=BEATS[0])
        tune = Staff("piano", "lead", [(at, 0.25, 52, 90) for at in BEATS[1:-1]])
        heard = Heard(BEATS[1:], BEATS[4::4], 4, tuning, plan, Score([tune], plan, BEATS))
        heard = replace(heard, is_alone=is_alone)
        monkeypatch.setattr(lead_sheets, "hear", lambda _: heard)
        time = np.arange(round(BEATS[-1] * rate)) / rate
        samples = 0.1 * np.sin(2 * np.pi * 165 * time) * (time > LEAD_IN)
        markup = Markup(tags={"title": "Mine", "artist": "Me"})
        return Audio(np.tile(samples.astype(np.float32), (channels, 1)), rate, markup)

    return recording


def parts_of(score):
    return {staff.part for staff in score.staves}


def test_the_parts_have_the_inputs_format_tags_beats_and_chords(arranging, hearing, tmp_path):
    audio = hearing(rate=22_050, channels=2)
    out = arranging.accompany(audio, "funk", parts=["bass", "drums"])
    [score], [path] = out.scores, out.save(tmp_path / "band.flac")
    assert out.audios.shape == (1, *audio.samples.shape) and out.sample_rate == 22_050
    assert load_audio(path).markup.tags.items() >= audio.markup.tags.items()
    assert parts_of(score) == parts_of(Score.load(path)) == {"bass", "drums"}
    assert out.recipes[0]["band"].keys() == {"bass", "drums"}
    np.testing.assert_allclose(score.beats, BEATS)
    assert score.plan.sections[0].chords == "C | F | G"


def test_the_band_starts_with_the_player_and_stays_under(arranging, hearing, seeded):
    audio = hearing()
    out = arranging.accompany(audio, "funk", band=["piano", "drums"], generator=seeded())
    starts = [note.start for staff in out.scores[0].staves for note in staff.notes]
    assert LEAD_IN - 0.15 < min(starts) < BEATS[4]
    assert not out.audios[..., : round((LEAD_IN - 0.15) * RATE)].any()
    under = loudness_of(audio.samples, RATE) - loudness_of(out.audios[0], RATE)
    assert under == pytest.approx(accompaniments.UNDER, abs=0.3)


def test_a_mix_is_the_input_and_the_parts_and_does_not_clip(arranging, hearing, seeded):
    audio, asked = hearing(), {"prompt": "funk", "parts": ["drums"]}
    parts = arranging.accompany(audio, **asked, generator=seeded()).audios[0]
    mix = arranging.accompany(audio, **asked, mix=True, generator=seeded()).audios[0]
    np.testing.assert_array_equal(mix, parts + audio.samples)
    loud = audio._replace(samples=9.9 * audio.samples)
    assert np.abs(arranging.accompany(loud, **asked, mix=True).audios).max() <= 1


@pytest.mark.parametrize("cents", [-45, 0, 30])
def test_the_band_is_in_the_players_tuning_and_still_in_time(arranging, hearing, cents):
    def render(session, pieces, form, *_):
        """A = 440 Hz, up to the last bar line."""
        [piece] = pieces
        time = np.arange(round(piece.new_seconds * RATE)) / RATE
        tone = np.sin(2 * np.pi * 440 * time) * (time < piece.tracks.score.beats[8])
        return [Result(piece.row, tone[None], RATE, piece.conditioning.cues[0].prompt, None)]

    with mock.patch.object(accompaniments, "render_pieces", render):
        [[out]] = arranging.accompany(hearing(tuning=cents), "funk", parts=["bass"]).audios
    hertz = np.abs(np.fft.rfft(out, 20 * RATE)).argmax() / 20
    assert 1200 * np.log2(hertz / 440) == pytest.approx(cents, abs=1)
    last = np.flatnonzero(np.abs(out) > 0.3 * out.max())[-1] / RATE
    assert last == pytest.approx(BEATS[8], abs=0.003)


def test_a_lone_voice_gets_chords_and_a_lead_only_if_asked(arranging, hearing, seeded):
    [score] = arranging.accompany(hearing(is_alone=True), "funk", generator=seeded()).scores
    bars = chords_of_sections(score.plan.sections)
    assert len(bars) == 3 and all(isinstance(chord, Chord) for bar in bars for chord in bar)
    assert 7 in bars[2][0].classes and "lead" not in parts_of(score)  # under the held G
    [score] = arranging.accompany(hearing(), "funk", band={"lead": ["flute"]}).scores
    assert [staff.instrument for staff in score.staves] == ["flute"]
    assert score.plan.sections[0].melody not in ("", TUNE)


def test_the_recording_outranks_the_prompt_and_says_so(arranging, hearing):
    prompt = Timeline({0: "funk in D minor at 90 bpm", 3: "jazz"})
    with collected() as notices:
        out = arranging.accompany(hearing(), prompt, parts=["bass"], intensity={0: 0.4, 3: 0.9})
    assert "The band follows the recording, whatever the prompt's tempo, key." in notices
    assert not [notice for notice in notices if "give" in notice]
    assert out.plans[0].key == "C major"
    assert [section.bars for section in out.plans[0].sections] == [2, 1]


def test_a_lift_in_the_prompt_starts_a_section(arranging, hearing):
    [plan] = arranging.accompany(hearing(is_alone=True), "funk that builds up at 0:03").plans
    assert plan.sections[0].intensity < plan.sections[-1].intensity


def test_what_cannot_be_followed_is_refused_with_its_reason(arranging, planned, hearing):
    clip, silence = hearing(), (RATE, np.zeros(RATE))
    for call, message in [
        (lambda: planned.accompany(clip, "funk"), 'cannot accompany. Load "melody-base"'),
        (lambda: arranging.accompany(clip, "funk", key="D"), "takes no key"),
        (lambda: arranging.accompany(clip, "funk", bpm=90), "takes no bpm"),
        (lambda: arranging.accompany(silence, "funk"), "^The recording is silent"),
        (lambda: arranging.accompany([clip, silence], "funk"), "Input 2: The recording is silent"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_a_recording_with_no_beat_is_refused_or_plainly_varied(arranging):
    noise = RATE, np.random.default_rng(0).normal(0, 0.1, RATE)
    with pytest.raises(ValueError, match="no beat"):
        arranging.accompany(noise, "funk")
    with collected() as notices:
        assert arranging.vary(noise, "funk").scores is None
    assert any("no beat" in notice and "not arranged anew" in notice for notice in notices)


def test_a_list_is_heard_and_each_keeps_its_length(arranging):
    clips = [(RATE, song(bars, tail=0.5)[0]) for bars in (4, 5)]
    out = arranging.accompany(clips, parts=["drums"])
    assert [each.shape for each in out.audios] == [(1, len(samples)) for _, samples in clips]
    assert [parts_of(score) for score in out.scores] == [{"drums"}] * 2


def test_a_tune_with_no_beat_is_covered_over_a_steady_one(arranging, hearing, monkeypatch):
    audio, tune = hearing(), [(0.7, 1.4, 72), (1.53, 2.6, 76), (2.9, 3.5, 79)]
    heard = replace(lead_sheets.hear(None), score=None, tune=tune)
    monkeypatch.setattr(lead_sheets, "hear", lambda _: heard)
    with collected() as notices:
        [score] = arranging.vary(audio, "solo flute").scores
    assert any("keeps its own" in notice for notice in notices)
    for note, (start, _, pitch) in zip(score.staves[0].notes, tune, strict=True):
        assert note.pitch == pitch and note.start == pytest.approx(start, abs=0.15)


def test_a_take_between_long_silences_is_followed(arranging):
    samples, beats = song(4, tail=0.5)
    out = arranging.accompany((RATE, np.pad(samples, 6 * RATE)), "funk", parts=["drums"])
    [score], sounding = out.scores, np.flatnonzero(out.audios[0, 0]) / RATE
    assert all(np.abs(np.array(score.beats) - 6 - beat).min() < 0.04 for beat in beats[:-1])
    assert 5.8 < sounding[0] < 6 and 6 + beats[-1] < sounding[-1] < 8 + beats[-1]


def test_a_cover_gives_the_tune_to_the_new_lead_on_the_inputs_beats(arranging, hearing, seeded):
    audio = hearing()
    out = arranging.vary(audio, "solo flute", generator=seeded())
    [score], written = out.scores, list(melody_in_beats(lead_sheets.hear(None).plan))
    [lead] = [staff for staff in score.staves if staff.part == "lead"]
    assert out.audios.shape == (1, *audio.samples.shape) and lead.instrument == "flute"
    pairs = list(zip(lead.notes, written, strict=True))
    [shift] = {note.pitch - old.pitch for note, old in pairs}
    assert shift % 12 == 0 and min(note.pitch for note in lead.notes) >= INSTRUMENTS["flute"].low
    assert all(abs(note.start - BEATS[int(old.start)]) < 0.002 for note, old in pairs)


def test_the_lm_writes_a_covers_tokens(arranging, hearing):
    with mock.patch.object(arranging.lm, "embed", wraps=arranging.lm.embed) as embed:
        arranging.vary(hearing(), "funk")
    assert any(call.args[0].notes is not None for call in embed.call_args_list)


def test_only_a_prompt_and_some_strength_make_a_cover(arranging, planned, hearing):
    audio = hearing()
    assert arranging.vary(audio, "funk", strength=0).scores is None
    assert planned.vary(audio, "funk").scores is None
    plain, cover = arranging.vary(audio, [None, "funk"]).scores
    assert plain is None and cover.staves


def test_a_take_of_ours_is_followed_by_its_own_score(arranging, tmp_path, monkeypatch):
    [path] = arranging("funk", score=duet()).save(tmp_path / "take.wav")
    monkeypatch.setattr(lead_sheets, "hear", None)
    [score] = arranging.accompany(path, "jazz", parts=["drums"]).scores
    assert score.beats == duet().beats and score.plan.sections[0].chords == "C | G"
