import random
from dataclasses import replace

import numpy as np
import pytest

from melody_hf.corpus import effects
from melody_hf.corpus.compose import compose
from melody_hf.corpus.effects import RATE, clock, rms
from melody_hf.corpus.render import render
from melody_hf.corpus.soundfont import DEFAULT_SOUNDFONTS, Sampler, find_soundfonts
from melody_hf.corpus.style import Instrument, load_styles, select_styles
from melody_hf.corpus.synthesizer import synthesize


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
    return np.sin(2 * np.pi * hertz * clock(RATE))


def check_level(audio, tolerance=0.02):
    assert audio.shape == (20 * RATE,) and audio.dtype == np.float32
    assert rms(audio) == pytest.approx(0.1, rel=tolerance)
    assert np.abs(audio).max() < 1
    assert min(rms(part) for part in audio.reshape(10, -1)) > 0.04


def test_a_high_saw_is_in_tune_and_does_not_alias():
    magnitudes = spectrum(synthesize(Instrument("saw"), 93, RATE))
    assert magnitudes.argmax() == 1760
    between_harmonics = np.abs((np.arange(len(magnitudes)) + 880) % 1760 - 880) > 20
    assert magnitudes[between_harmonics].max() < 0.003 * magnitudes.max()


def test_a_filter_envelope_darkens_the_note():
    note = synthesize(Instrument("pluck", cutoff=300, envelope=4), 45, RATE)
    treble = effects.filtered(note, 2000, "highpass", 4)
    assert rms(treble[:1200]) > 5 * rms(treble[-1200:])


def test_the_amplifier_adds_harmonics():
    magnitudes = spectrum(effects.amplifier(sine(200), 6))
    assert magnitudes[600] > 0.1 * magnitudes[200]


def test_reverb_decays_and_does_not_wrap_around():
    click = np.zeros(2 * RATE, np.float32)
    click[[RATE // 2, -1]] = 1
    wet = effects.reverberation(click, 1.0, 0)
    assert rms(wet[: RATE // 2]) < 1e-6
    assert rms(wet[13_000:15_000]) > 20 * rms(wet[28_000:30_000]) > 1e-5


def test_compression_narrows_the_range():
    audio = effects.compress(np.concatenate([sine(400), 0.25 * sine(400)]), 0.5)
    assert 2 < rms(audio[:RATE]) / rms(audio[RATE:]) < 3.2


def test_levelling_tames_a_spike():
    audio = sine(400)
    audio[100] = 30
    assert 0.9 < effects.levelled(audio).max() < 1


@pytest.mark.parametrize("style", select_styles("synthesized"), ids=lambda style: style.name)
def test_synthesized_styles_are_levelled_throughout(style):
    # A rattle is all peaks, which the limiter takes down.
    tolerance = 0.15 if style.name == "maracas" else 0.02
    check_level(
        render(compose(replace(style, guests=0), random.Random(0)), (), random.Random(0)), tolerance
    )


@pytest.mark.parametrize("name", ["jazz-piano", "violin", "mandolin", "rock"])
def test_sampled_styles_are_levelled_throughout(name, font):
    check_level(render(compose(load_styles()[name], random.Random(0)), [font], random.Random(0)))


def test_the_kick_falls_on_the_stated_beats():
    piece = compose(load_styles()["minimal-house"], random.Random(0))
    drums = replace(piece, tracks=[track for track in piece.tracks if track.instrument.is_kit])
    bass = effects.filtered(render(drums, (), random.Random(0)), 150, "lowpass")
    for beat in range(1, 38):
        at = round(beat * 60 / piece.bpm * RATE)
        assert rms(bass[at : at + 480]) > 4 * rms(bass[at - 480 : at])


def test_the_audio_is_in_the_stated_key(font):
    piece = compose(replace(load_styles()["flute"], harmony="pop"), random.Random(1))
    power = np.abs(np.fft.rfft(render(piece, [font], random.Random(0))))[100 * 20 : 2000 * 20] ** 2
    classes = np.round(69 + 12 * np.log2(np.arange(100 * 20, 2000 * 20) / 20 / 440)) % 12
    assert power[np.isin(classes, piece.harmony.key.classes())].sum() > 0.93 * power.sum()


def test_a_sampled_note_does_not_depend_on_earlier_ones(font):
    sampler = Sampler(font)
    first = sampler.note(0, 0, 69, 86, RATE)
    sampler.note(128, 0, 49, 114, 1000)
    assert np.array_equal(first, sampler.note(0, 0, 69, 86, RATE))
    assert np.array_equal(first, sampler.note(77, 0, 69, 86, RATE))  # a missing bank falls back
    assert abs(spectrum(first)[:600].argmax() - 440) <= 2
