"""What the expert adds to the LM's logits."""

from unittest import mock

import torch
from tiny_models import planned_tiny

from melody_hf.models.conditions import Conditions
from melody_hf.music.tracks import TRACKS_SIZE
from melody_hf.sampling.tokens import LARGEST_GAIN, _plan_pulls


def test_a_wrong_note_loses_far_more_than_a_right_one_gains():
    lm = planned_tiny().lm
    size = lm.config.vocab_size
    logits = torch.zeros(3, 1, size)  # with the notes, without the tune, and without any
    logits[0, 0, :2] = torch.tensor([3.0, -8.0])
    logits[1:] += 5  # a shift changes no chance
    conditions = Conditions(tracks=torch.ones(1, 1, TRACKS_SIZE))
    with mock.patch.object(lm, "expert_logits", return_value=logits):
        pulls = _plan_pulls(lm, conditions, 1, scale=3)[0, 0]
    assert pulls[0] == 2 * LARGEST_GAIN
    assert pulls[1] < -16
    assert not pulls[size // lm.config.token_streams :].any()  # the other streams are indifferent
