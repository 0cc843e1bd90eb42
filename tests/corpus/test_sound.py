import io
import random
from dataclasses import replace

import numpy as np
import pytest
import soundfile

from melody_hf.audio.read import load_audio
from melody_hf.corpus import gather_sources, load_styles
from melody_hf.corpus.composer.compose import compose_piece
from melody_hf.corpus.composer.excerpt import draw_excerpt
from melody_hf.corpus.sources.manifest import Library
from melody_hf.corpus.studio import banks
from melody_hf.corpus.studio.dynamics import compressor_gains, limited
from melody_hf.corpus.studio.mastering import octave_levels
from melody_hf.corpus.studio.mixing import record
from melody_hf.corpus.studio.pedals import amplified
from melody_hf.corpus.studio.rooms import draw_room
from melody_hf.corpus.studio.signals import clock, filtered
from melody_hf.corpus.studio.soundfont import DEFAULT_SOUNDFONTS, SoundfontPlayer, find_soundfonts
from melody_hf.corpus.studio.synthesizer import synthesize
from melody_hf.corpus.style import Instrument, select_styles
from melody_hf.corpus.vorbis import encode_vorbis
from melody_hf.music.keys import parse_key

RATE = 24_000


@pytest.fixture(scope="module")
def font():
    try:
        return find_soundfonts(DEFAULT_SOUNDFONTS[:1])[0]
    except OSError as error:
        pytest.skip(str(error))


def spectrum(second):
    """One bin a hertz."""
    return np.abs(np.fft.rfft(second[:RATE] * np.hanning(RATE)))


def sine(hertz):
    return np.sin(2 * np.pi * hertz * clock(RATE, RATE))


def short_piece(name, library, ending="final"):
    drawn = (compose_piece(load_styles()[name], library, random.Random(i)) for i in range(999))
    return next(
        p for p in drawn if 9 < p.seconds < 40 and p.plan.ending == ending and not p.left_out
    )


def decibels(audio):
    return 20 * np.log10(audio.std())


def test_a_high_saw_is_in_tune_and_does_not_alias():
    magnitudes = spectrum(synthesize(Instrument("saw"), 93, RATE, RATE))
    assert magnitudes.argmax() == 1760
    between_harmonics = np.abs((np.arange(len(magnitudes)) + 880) % 1760 - 880) > 20
    assert magnitudes[between_harmonics].max() < 0.003 * magnitudes.max()


def test_a_filter_envelope_darkens_the_note():
    note = synthesize(Instrument("pluck", cutoff=300, envelope=4), 45, RATE, RATE)
    treble = filtered(note, 2000, "highpass", RATE, 4)
    assert treble[:1200].std() > 5 * treble[-1200:].std()


def test_the_amplifier_adds_harmonics():
    magnitudes = spectrum(amplified(sine(200)[None], 6, None, RATE)[0])
    assert magnitudes[600] > 0.1 * magnitudes[200]


def test_a_room_dies_away():
    response = draw_room(Library(), 1.0, 1, RATE, random.Random(0))[0]
    assert response[1000:3000].std() > 20 * response[16_000:18_000].std() > 1e-5


def test_compression_narrows_the_range():
    gains = compressor_gains(np.hstack([sine(400), 0.25 * sine(400)])[None], 0.5, 0.04, RATE)
    assert 2 < 4 * gains[125] / gains[-1] < 3.2


def test_the_limiter_tames_a_spike():
    audio = 0.1 * sine(400)[None]
    audio[0, 1000] = 30
    assert 0.5 < limited(audio, 0.9, RATE).max() <= 0.9001


@pytest.mark.parametrize("style", select_styles("synthesized"), ids=lambda style: style.name)
def test_every_synthesized_style_is_mastered_to_one_level(style):
    rng = random.Random(0)
    piece, _ = draw_excerpt(short_piece(style.name, Library()), 4, rng)
    audio = record(piece, Library(), 1, RATE, rng)
    assert audio.dtype == np.float32 and np.abs(audio).max() < 1 and -28 < decibels(audio) < -16


def test_the_kick_falls_on_the_stated_beats():
    piece = short_piece("minimal-house", Library())
    drums = [track for track in piece.tracks if track.instrument.is_kit]
    audio = record(replace(piece, tracks=drums), Library(), 1, RATE, random.Random(0))[0]
    bass = filtered(audio, 150, "lowpass", RATE)
    section = next(section for section in piece.plan.sections if "drums" in section.parts)
    for beat in range(1, 8):
        at = round((section.start + beat * piece.beat_seconds) * RATE)
        assert bass[at : at + 480].std() > 2 * bass[at - 600 : at - 120].std()


def test_the_audio_is_in_the_stated_key(font):
    piece = short_piece("flute", Library(fonts=[font]))
    audio = record(piece, Library(fonts=(font,)), 1, RATE, random.Random(0))[0]
    hertz, power = np.fft.rfftfreq(len(audio), 1 / RATE), np.abs(np.fft.rfft(audio)) ** 2
    tonal = (hertz > 100) & (hertz < 2000)
    classes = np.round(69 + 12 * np.log2(hertz[tonal] / 440)) % 12
    in_key = np.isin(classes, parse_key(piece.plan.key).classes())
    assert power[tonal][in_key].sum() > 0.85 * power[tonal].sum()


def test_a_stereo_record_has_a_central_bass_a_top_octave_and_an_ending():
    piece = short_piece("techno", Library())
    left, right = record(piece, Library(), 2, 48_000, random.Random(0))
    mid, side = (left + right) / 2, (left - right) / 2
    assert len(mid) == round(piece.seconds * 48_000) and np.abs([left, right]).max() < 1
    assert -25 < decibels(side) - decibels(mid) < -4
    mids, sides = (octave_levels(each, 48_000) + decibels(each) for each in (mid, side))
    assert sides[1] < mids[1] - 25 and mids[1] > mids.max() - 4 and mids[-1] > mids.max() - 40
    assert decibels(mid[-14_400:]) < decibels(mid) - 20 < decibels(mid[-4 * 48_000 : -3 * 48_000])


def test_a_fade_goes_down_without_reaching_dead_silence():
    audio = record(short_piece("trap", Library(), "fade"), Library(), 1, 24_000, random.Random(0))[
        0
    ]
    assert 20 < decibels(audio) - decibels(audio[-12_000:]) < 55


@pytest.mark.parametrize("seed", range(3))
def test_a_rattle_is_not_mastered_into_a_thump(seed):
    piece = short_piece("maracas", Library())
    levels = octave_levels(record(piece, Library(), 1, 24_000, random.Random(seed))[0], 24_000)
    assert levels[:5].max() < -24  # up to 700 Hz


@pytest.mark.parametrize("name", ["rock", "jazz", "mandolin"])
def test_sampled_styles_play_from_a_soundfont_alone(name, font):
    library = Library(fonts=(font,))
    audio = record(short_piece(name, library), library, 1, 24_000, random.Random(0))
    assert -24 < decibels(audio) < -18


def test_vorbis_is_the_same_each_time_and_other_programs_read_it(tmp_path):
    audio = 0.3 * np.sin(np.arange(150_001, dtype=np.float32) / 9)[None]
    content = encode_vorbis(audio, 24_000)
    assert content == encode_vorbis(audio, 24_000)
    (tmp_path / "a.ogg").write_bytes(content)
    for decoded in (
        soundfile.read(io.BytesIO(content))[0],
        load_audio(tmp_path / "a.ogg").samples[0],
    ):
        assert len(decoded) == 150_001 and np.abs(decoded - audio[0])[99:-99].max() < 0.02


def test_an_sfz_instrument_is_played_at_its_pitch(tmp_path, monkeypatch):
    (tmp_path / "mine").mkdir()
    (tmp_path / "mine/sine.sfz").write_text("<region> sample=*sine")
    gather_sources(tmp_path, ["flute"], {"flute": tmp_path / "mine"})
    bank = banks.Bank("sine", "flute", "sine.sfz", 56, 58, ["flute"], shift=12)
    monkeypatch.setattr(banks, "available_banks", lambda _: [bank])
    banks.build_banks(Library(tmp_path), {"flute"}, 1)
    soft, loud = (banks.bank_note(bank.path(Library(tmp_path)), 1, v, 48_000) for v in (50, 116))
    assert np.abs(np.fft.rfft(loud)).argmax() == 440 and loud.std() > 3 * soft.std()


def test_a_sampled_note_does_not_depend_on_earlier_ones(font):
    sampler = SoundfontPlayer(font, RATE)
    first = sampler.note(0, 0, 69, 86, RATE)
    sampler.note(128, 0, 49, 114, 1000)
    assert np.array_equal(first, sampler.note(0, 0, 69, 86, RATE))
    assert np.array_equal(first, sampler.note(77, 0, 69, 86, RATE))  # a missing bank falls back
    assert abs(spectrum(first)[:600].argmax() - 440) <= 2
