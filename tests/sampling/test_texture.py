"""Following a reference clip's texture."""

from unittest import mock

import numpy as np
import pytest
import torch

from melody_hf.audio import registers
from melody_hf.audio.read import Audio
from melody_hf.models.conditions import Conditions
from melody_hf.music.tracks import COLUMNS, TRACKS_SIZE
from melody_hf.sampling.corrections.texture import FLOOR, texture_bias, texture_of

RATE = 24_000


def triad(root, seconds=2):
    times = np.arange(seconds * RATE) / RATE
    hertz = 440 * 2 ** ((root + np.array([[0], [4], [7]]) - 69) / 12)
    return 0.1 * np.sin(2 * np.pi * hertz * times).sum(0).astype(np.float32)


def strokes(seconds=2):
    noise = np.random.default_rng(0).normal(0, 0.3, seconds * RATE)
    return (noise * np.exp(-(np.arange(len(noise)) % 6000) / 600)).astype(np.float32)


def overlap(first, second):
    return float(torch.minimum(first, second).mean())


def test_a_note_is_transposed_within_its_register_and_the_rhythm_stays():
    size = registers.STREAM_SIZE
    frame = torch.zeros(registers.STREAMS, size)
    frame[0, 2] = frame[1, 15] = frame[2, 0] = frame[3, 4] = 1
    for semitones, places in {3: [5, 6, 3, 4], -5: [9, 10, 7, 4]}.items():
        moved = registers.transposed(frame.flatten(), semitones).view(-1, size)
        assert moved.nonzero()[:, 1].tolist() == places


def test_a_texture_is_much_the_same_in_another_key_at_another_level_and_with_pauses(small):
    def heard(mono):
        return texture_of(small.semantic_tokenizer, mono)

    chord = heard(triad(55))
    assert float(chord.mean()) == pytest.approx(1)
    assert overlap(chord, heard(triad(55) / 50)) > 0.95
    assert overlap(chord, heard(np.pad(triad(55), (0, 6 * RATE)))) > 0.7
    assert overlap(chord, heard(triad(56))) > overlap(chord, heard(strokes())) + 0.3


@pytest.mark.parametrize("mono", [np.zeros(0), np.zeros(RATE), np.ones(100)])
def test_silence_and_a_scrap_have_no_texture(small, mono):
    assert texture_of(small.semantic_tokenizer, mono.astype(np.float32)) is None


def test_the_bias_is_the_ratio_of_rates_in_its_own_row_until_the_ending(planned):
    size = planned.lm.config.vocab_size
    tracks, texture = torch.zeros(2, 3, TRACKS_SIZE), torch.ones(size)
    tracks[:, 2, COLUMNS["ending"]] = 1
    texture[:2] = torch.tensor([2.0, 0.0])
    with mock.patch.object(planned.lm, "expert_logits", return_value=torch.zeros(2, 3, size)):
        bias = texture_bias(planned.lm, Conditions(tracks=tracks), [None, texture])
    expected = torch.zeros(2, 3, size)
    expected[1, :2, :2] = (torch.tensor([2 + FLOOR, FLOOR]) / (1 + FLOOR)).log()
    torch.testing.assert_close(bias, expected)


def played(pipe, seeded, reference, hears=True, prompt=None, **options):
    with mock.patch(
        "melody_hf.pipeline.reference.texture_of",
        texture_of if hears else mock.Mock(return_value=None),
    ):
        audio = Audio(reference[None], RATE)
        return pipe(prompt, 3, reference_audio=audio, generator=seeded(), **options).audios[0, 0]


def test_music_takes_on_its_references_texture(small, seeded):
    reference = strokes(4) + triad(55, 4)
    wanted = texture_of(small.semantic_tokenizer, reference)
    without, with_texture = (
        texture_of(small.semantic_tokenizer, played(small, seeded, reference, hears))
        for hears in (False, True)
    )
    assert overlap(wanted, with_texture) > overlap(wanted, without) + 0.05


@pytest.mark.parametrize(
    ("options", "is_followed"),
    [
        ({"key": "D"}, True),
        ({"prompt": "jazz"}, False),
        ({"negative_prompt": "drums"}, False),
        ({"chords": "C"}, False),
        ({"parts": ["bass"]}, False),
    ],
)
def test_a_wish_for_players_or_notes_outranks_the_texture(planned, seeded, options, is_followed):
    options = options | {"ending": "none"}
    first, second = (played(planned, seeded, triad(55), on, **options) for on in (False, True))
    assert np.array_equal(first, second) != is_followed
