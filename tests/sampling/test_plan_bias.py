"""What guidance and the expert add to the LM's logits."""

from unittest import mock

import torch
from tiny_models import planned_tiny

from melody_hf.models.conditions import Conditions
from melody_hf.music.plan import PARTS
from melody_hf.music.tracks import COLUMNS, TRACKS_SIZE
from melody_hf.sampling.corrections.plan import LARGEST_GAIN, plan_bias, stroke_bias
from melody_hf.sampling.tokens import LARGEST_GUIDANCE_GAIN, guided_logits


def test_a_wrong_note_loses_far_more_than_a_right_one_gains():
    lm = planned_tiny().lm
    size = lm.config.vocab_size
    logits = torch.zeros(3, 1, size)  # with the notes, without the tune, and without any
    logits[0, 0, :2] = torch.tensor([3.0, -8.0])
    logits[1:] += 5  # a shift changes no chance
    conditions = Conditions(tracks=torch.ones(1, 1, TRACKS_SIZE))
    with mock.patch.object(lm, "expert_logits", return_value=logits):
        bias = plan_bias(lm, conditions, scale=3)[0, 0]
    assert bias[0] == 2 * LARGEST_GAIN
    assert bias[1] < -16
    assert not bias[size // lm.config.token_streams :].any()  # the other streams are indifferent


def test_strokes_are_biased_to_their_places_while_the_plan_has_drums():
    logits = torch.zeros(1, 40, 4, 8)
    logits[0, ::4, :, 0] = 2  # on each beat one token is likelier, though not likely
    tracks = torch.zeros(1, 40, TRACKS_SIZE)
    tracks[0, :32, COLUMNS["parts"].start + 1 + PARTS.index("drums")] = 1
    log_chances = logits.log_softmax(-1).flatten(-2)
    bias = stroke_bias(log_chances, tracks, 4)
    notes, rhythm = bias[0].split([24, 8], -1)
    assert (rhythm[4:32:4, 0] > 0.5).all() and (rhythm[6:32:4, 0] < -0.5).all()
    assert not notes.any() and not rhythm[32:].any()
    assert torch.equal(stroke_bias(log_chances[:, :20], tracks[:, :20], 4), bias[:, :20])


def test_guidance_does_not_lift_a_rare_token_of_the_style_over_its_common_ones():
    wanted, avoided = torch.tensor([[0.9, 0.09, 0.01]]), torch.tensor([[0.5, 1e-5, 0.5]])
    logits = [each.log().repeat(1, 4) for each in (wanted, avoided)]
    assert guided_logits(*logits, 2.0, 1)[0, :3].argmax() == 1  # plain guidance, as for one stream
    gains = (guided_logits(*logits, 2.0, 4) - logits[0])[0, :3]
    torch.testing.assert_close(gains[:2], torch.full((2,), LARGEST_GUIDANCE_GAIN))
    assert gains[2] < -3
    torch.testing.assert_close(guided_logits(*logits, 0.0, 4), logits[1])
