import numpy as np
import pytest
from scipy import linalg

from melody_hf.corpus import write_corpus
from melody_hf.evaluation import memorisation
from melody_hf.evaluation.clips import Clip, list_clips
from melody_hf.evaluation.embedders import load_embedder
from melody_hf.evaluation.frechet import FrechetReference
from melody_hf.evaluation.intervals import bootstrap, jackknife
from melody_hf.evaluation.musicality import in_key, pulse
from melody_hf.evaluation.panels import PANELS, label_rank

RATE = 24000


def with_moments(mean, factor, count, rng):
    """`count` rows whose sample mean is exactly `mean`, and whose sample covariance is factor @
    factor.T.
    """
    raw = rng.standard_normal((count, factor.shape[1]))
    return mean + np.linalg.qr(raw - raw.mean(0))[0] * np.sqrt(count - 1) @ factor.T


def test_fad_is_the_closed_form_for_known_gaussians():
    rng = np.random.default_rng(0)
    means, factors = rng.standard_normal((2, 6)), rng.standard_normal((2, 6, 6))
    first, second = factors @ factors.mT
    expected = np.square(means[0] - means[1]).sum() + np.trace(
        first + second - 2 * linalg.sqrtm(first @ second).real
    )
    samples = [with_moments(*moments, 50, rng) for moments in zip(means, factors, strict=True)]
    assert FrechetReference(samples[0]).distance(samples[1]) == pytest.approx(expected)


@pytest.mark.parametrize("counts", [(8, 12), (8, 300), (300, 8)])
def test_fad_stays_right_with_fewer_frames_than_dimensions(counts):
    rng = np.random.default_rng(0)
    axes, means = np.linalg.qr(rng.standard_normal((128, 5)))[0], rng.standard_normal((2, 128))
    # Along shared axes, so the distance is Euclidean.
    spreads = np.array([[1.0, 2, 3, 0, 0], [0, 1, 5, 2, 0.5]])
    first, second = (
        with_moments(m, axes * s, n, rng) for m, s, n in zip(means, spreads, counts, strict=True)
    )
    expected = np.square(means[0] - means[1]).sum() + np.square(spreads[0] - spreads[1]).sum()
    assert FrechetReference(first).distance(second) == pytest.approx(expected, rel=1e-6)
    assert FrechetReference(first).distance(first) == pytest.approx(0, abs=1e-4)


def test_intervals_have_the_width_of_a_means():
    values, units = (
        np.random.default_rng(0).standard_normal(400),
        [str(index) for index in range(400)],
    )
    assert np.diff(bootstrap(values).interval) == pytest.approx(2 * 1.96 / 20, rel=0.15)
    few = jackknife(lambda kept: values[:10][kept].mean(), units[:10])
    assert np.diff(few.interval) == pytest.approx(
        2 * 2.262 * values[:10].std(ddof=1) / 10**0.5, rel=1e-3
    )


def test_repeating_a_prompts_clips_does_not_narrow_the_interval():
    values, units = (
        np.random.default_rng(0).standard_normal(20),
        [f"{index:02}" for index in range(20)],
    )
    assert bootstrap(values.repeat(9), np.repeat(units, 9)).interval == pytest.approx(
        bootstrap(values).interval
    )
    assert bootstrap([1.0, 2.0], ["one", "one"]).interval is None


def test_a_difference_is_paired():
    values = np.random.default_rng(0).standard_normal(20)
    assert (bootstrap(values + 0.01) - bootstrap(values)).interval == pytest.approx((0.01, 0.01))


def test_pulse_and_key_tell_a_metronome_and_a_chord_from_noise():
    noise, time = np.random.default_rng(0).standard_normal(8 * RATE), np.arange(8 * RATE) / RATE
    assert pulse(noise * (time % 0.5 < 0.02)) > 0.9 > 0.25 > pulse(noise)
    assert in_key(sum(np.sin(2 * np.pi * hertz * time) for hertz in (277.2, 349.2, 415.3))) > 0.99
    assert in_key(noise) == pytest.approx(7 / 12, abs=0.03)
    assert pulse(noise * 1e-3) == pytest.approx(pulse(noise), abs=1e-3)
    assert pulse(np.zeros(RATE)) == in_key(np.zeros(RATE)) == 0
    with pytest.raises(ValueError, match="at least 1 s"):
        pulse(noise[:1000])
    with pytest.raises(ValueError, match="mono"):
        in_key(noise[None])


def test_forced_choice_looks_only_at_the_panel_and_a_tie_loses():
    labels = ["Music", *PANELS["instruments"].values()]
    scores = np.array(
        [[{"Music": 1.0, "Cello": 0.5, "Flute": 0.2}.get(label, 0.0) for label in labels]]
    )
    assert [label_rank(prompt, scores, labels) for prompt in ("cello", "flute", "harp")] == [
        1,
        2,
        13,
    ]
    assert label_rank("jazz", scores, labels) is None
    assert label_rank("a sad cello", scores, labels) is None


def shuffled(audio, rng):
    cuts = np.sort(rng.choice(len(audio), len(audio) // 1500, replace=False))
    parts = np.split(audio, cuts)
    return np.concatenate([parts[index] for index in rng.permutation(len(parts))])


def test_held_out_music_ranks_above_its_noisy_and_shuffled_copies(pieces, yamnet_file, tmp_path):
    yamnet, rng = load_embedder(yamnet_file), np.random.default_rng(0)
    unseen = write_corpus(
        tmp_path / "unseen",
        78 / 3600,
        seed=1,
        stereo=0,
        excerpt=10,
        styles="synthesized",
        progress=False,
    )
    other, held_out = (
        [entry.read()[: 8 * RATE] for entry in list_clips(folder)] for folder in (pieces, unseen)
    )

    def embed(clips):
        return np.concatenate([yamnet.analyse(clip, RATE)[0] for clip in clips])

    noisy = [clip + 2 * clip.std() * rng.standard_normal(len(clip)) for clip in held_out]
    reference = FrechetReference(embed(other))
    for spoiled in (noisy, [shuffled(clip, rng) for clip in held_out]):
        assert reference.distance(embed(held_out)) < reference.distance(embed(spoiled))
        for measure in (pulse, in_key):
            assert np.mean([measure(clip) for clip in held_out]) > np.mean(
                [measure(clip) for clip in spoiled]
            )


def test_a_copy_of_training_music_is_found_at_any_offset_and_level(pieces):
    *training, new = (Clip(entry.name, None, entry.read()) for entry in list_clips(pieces)[:4])
    queries = [
        0.3 * training[1].audio[100_320:][: 5 * RATE],
        new.audio[: 5 * RATE],
        np.zeros(5 * RATE),
    ]
    (copy, source), (fresh, _), (silence, _) = memorisation.nearest(
        list(map(memorisation.excerpt, queries)), training
    )
    assert source == training[1].name
    assert copy > 0.85 > 0.5 > fresh
    assert abs(silence) < 0.01
