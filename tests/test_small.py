"""The shipped `melody-small`."""

import re
from unittest import mock

import numpy as np
import pytest
import torch

from melody_hf.corpus.sources.manifest import load_sources, write_credits
from melody_hf.music.keys import parse_key
from melody_hf.music.plan import chords_of_bars
from melody_hf.storage.layout import SHIPPED


def test_it_is_small_and_its_card_credits_its_sources():
    files = [path for path in (SHIPPED / "melody-small").rglob("*") if path.is_file()]
    assert {path.suffix for path in files} == {".json", ".md", ".safetensors"}
    assert sum(path.stat().st_size for path in files) <= 60e6
    card = (SHIPPED / "melody-small" / "README.md").read_text(encoding="utf-8")
    credits = re.split("<!-- /?credits -->", card)[1].strip().splitlines()
    assert len(credits) > 30 and set(credits) <= set(write_credits(load_sources()).splitlines())


def test_it_reads_the_band_the_pace_and_the_mood(small, seeded):
    def played(prompt):
        out = small(prompt, 0.5, generator=seeded())
        return out.plans[0], out.recipes[0]["band"]

    (sad, with_drums), (happy, without) = (
        played("slow sad funk"),
        played("fast happy funk, no drums"),
    )
    assert happy.bpm > 1.15 * sad.bpm
    assert (sad.key.split()[1], happy.key.split()[1]) == ("minor", "major")
    assert ("drums" in with_drums, "drums" in without) == (True, False)
    assert played("techno with clarinet")[1]["lead"] == ["clarinet"]


@pytest.mark.parametrize(("name", "slowest", "fastest"), [("rock", 100, 150), ("dnb", 165, 180)])
def test_a_plain_name_gets_its_usual_metre_and_tempo(small, seeded, name, slowest, fastest):
    plans = [small.plan(name, 2, generator=seeded(seed)) for seed in range(8)]
    assert sum(p.time_signature == "4/4" and slowest <= p.bpm <= fastest for p in plans) >= 7


@pytest.mark.parametrize("name", ["techno", "minimal techno", "soul", "r&b"])
def test_a_style_with_drums_keeps_them_unless_told_not_to(small, seeded, name):
    def has_drums(prompt, seed):
        return "drums" in small.plan(prompt, 2, generator=seeded(seed)).sections[0].parts

    assert all(has_drums(name, seed) for seed in range(6))
    assert not has_drums(f"{name}, no drums", 0)


def test_it_reads_a_maker_and_a_description(small, seeded):
    players = {
        "like Ravi Shankar": "sitar",
        "We are on a porch at dusk, and somebody slowly picks a banjo.": "banjo",
    }
    for text, player in players.items():
        band = small(text, 0.5, generator=seeded()).recipes[0]["band"]
        assert any(player in names for names in band.values()), (text, band)


def test_a_chorus_has_other_chords_than_its_verse(small, seeded):
    for seed in range(4):
        plan = small.plan("pop", form="verse chorus", parts=["harmony"], generator=seeded(seed))
        verse, chorus = ([bar[0].root for bar in chords_of_bars(each)] for each in plan.sections)
        assert np.mean([a == b for a, b in zip(verse, chorus, strict=False)]) <= 0.5


def test_a_length_is_not_taken_for_a_metre(small, seeded):
    for text in ("three minutes of pop", "trip hop, 3 minutes", "6 seconds of funk"):
        assert small.plan(text, 2, generator=seeded()).time_signature == "4/4"


def test_it_reads_an_ending(small, seeded):
    prompts = {"funk": "none", "funk jingle": "final", "funk that fades out": "fade"}
    assert {text: small.plan(text, 5, generator=seeded()).ending for text in prompts} == prompts


def test_it_plays_the_chords_that_it_is_given(small, seeded):
    out = small("acoustic guitar", 8, chords="Bm G D A", bpm=120, generator=seeded())
    heard = small.analyze((out.sample_rate, out.audios[0]))
    assert parse_key(heard.key).major_tonic == parse_key("D major").tonic


def test_it_warns_of_a_strange_prompt_and_respells_none(small, recwarn):
    small.encode_prompt(["phonk", "drizzle", "stinger"])
    assert not recwarn
    with pytest.warns(UserWarning, match="like nothing"):
        small.encode_prompt("how do I fix my printer")


@torch.no_grad()
def test_its_decoder_loses_little_in_half_precision(small, tune):
    latents = small.vae.encode(torch.from_numpy(tune(2))[None]).latent_dist.mode()

    def spectra(dtype):
        seed, nothing = torch.Generator().manual_seed(0), torch.zeros(1, 0)
        with mock.patch.object(small.vae, "synthesize", wraps=small.vae.synthesize) as synthesize:
            small.vae.decoding_stream(latents[..., :0], nothing, seed, dtype).finish(latents)
        return synthesize.call_args.args[0]

    assert 0 < (spectra(torch.bfloat16) - spectra(None)).norm() < 0.02 * spectra(None).norm()


def test_a_variation_takes_its_prompts_sound_and_keeps_the_harmony(small, seeded):
    options = {"chords": "Bm G D A", "bpm": 120, "generator": seeded()}
    clip = 24_000, small("rock", 8, **options).audios[0]
    plain, harp = (small.vary(clip, text, generator=seeded()).audios[0] for text in (None, "harp"))
    heard = small.mulan.embed_audio(torch.from_numpy(np.concatenate([plain, harp])))
    before, after = (heard @ small.encode_prompt("harp")[0][0]).tolist()
    assert after > before + 0.2
    tonic = parse_key(small.analyze((24_000, harp)).key).major_tonic
    assert tonic in [parse_key(name).tonic for name in "GDA"]  # these scales differ by one note
