"""Exact lengths and loops, from recordings whose bars are known."""

import numpy as np
import pytest
from songs import BAR, BEAT, RATE, song, two_sounds

from melody_hf.audio.markup import Markup
from melody_hf.audio.read import Audio, load_audio
from melody_hf.audio.write import write_audio
from melody_hf.fitting import jumps
from melody_hf.fitting.fit import check_fit, fit_recording
from melody_hf.fitting.joins import crossfaded

# A ResourceWarning comes when the garbage of any earlier test is collected.
pytestmark = pytest.mark.filterwarnings("error", "ignore::ResourceWarning")
SONG, BEATS = song()


def fit(samples, seconds=None, loop=False, rate=RATE, markup=None, bridge=None):
    given = Audio(np.atleast_2d(samples).astype(np.float32), rate, markup or Markup())
    result, report = fit_recording(given, seconds, loop, bridge)
    assert loop or result.samples.shape == (len(given.samples), round(seconds * rate))
    assert_only_joins_changed(given, result, report, loop)
    return result, report


def assert_only_joins_changed(given, result, report, loop):
    """Every other sample is found again from the report alone."""
    rate, joins = given.sample_rate, report.joins
    sources, is_new = np.arange(result.samples.shape[1]), np.zeros(result.samples.shape[1], bool)
    sources += round(joins[-1].resumes * rate) if loop else 0
    for join in joins:
        sources[round(join.at * rate) :] += round((join.resumes - join.leaves) * rate)
        is_new[np.arange(*(round(at * rate) for at in join.changed)) % len(is_new)] = True
    if report.ending < 0:
        is_new[-round(0.05 * rate) :] = True
    expected = np.pad(given.samples, ((0, 0), (0, 3 * rate)))[:, sources]
    assert np.array_equal(result.samples[:, ~is_new], expected[:, ~is_new])
    assert loop or sources[-1] + 1 == given.samples.shape[1] + round(report.ending * rate)


def assert_on_the_same_beat_of_the_bar(report, beats):
    for join in report.joins:
        left, resumed = np.interp([join.leaves, join.resumes], beats, np.arange(len(beats)))
        assert abs((left - resumed + 2) % 4 - 2) * BEAT < 0.01 and join.kind == "clean"
        attacks_in_fade = beats[int(left)] > join.leaves - (join.at - join.changed[0]) - 0.02
        assert not attacks_in_fade


@pytest.mark.parametrize("seconds", np.random.default_rng(0).uniform(18, 130, 8).round(3))
def test_any_length_is_reached_in_whole_bars_with_the_opening_and_the_last_chord(seconds):
    result, report = fit(SONG, seconds)
    assert_on_the_same_beat_of_the_bar(report, BEATS)
    assert all(join.at > 4 and join.resumes < BEATS[-1] - 2 for join in report.joins)
    assert report.ending > -2 and np.abs(result.samples[0, -100:]).max() < 0.003


@pytest.mark.parametrize("seconds", [29, 73])
def test_a_drifting_tempo_is_followed(seconds):
    samples, beats = song(drift=0.03)
    assert_on_the_same_beat_of_the_bar(fit(samples, seconds)[1], beats)


def test_a_longer_piece_repeats_phrases_and_no_single_bar():
    for join in fit(SONG, 120)[1].joins:
        assert abs(join.leaves - join.resumes) > 3.9 * BAR


def test_a_join_keeps_the_level():
    swelling = SONG * np.interp(np.arange(len(SONG)) / RATE, [22, 24], [0.4, 1])
    for join in fit(swelling, 33.2)[1].joins:
        assert (join.leaves < 23) == (join.resumes < 23)


@pytest.mark.parametrize("rate", [8000, 44_100])
def test_an_exact_repeat_is_joined_to_the_sample_even_with_channels_that_cancel(rate):
    phrase = song(4, rate)[0][: round(4 * BAR * rate)]
    samples = np.tile(phrase, 4) * np.array([[1], [-1]])
    result, report = fit(samples, 16, loop=True, rate=rate)
    assert result.samples.shape[1] == 2 * len(phrase)
    assert result.markup.loop == (0, result.seconds)
    start = round(report.joins[-1].resumes * rate)
    assert np.allclose(result.samples, samples[:, start:][:, : 2 * len(phrase)], atol=1e-6)


def test_a_loop_is_long_unless_a_length_is_given_and_may_outlast_the_recording():
    for seconds, bars in ((None, (16, 20)), (8, (4,)), (100, range(47, 57))):
        result, report = fit(SONG, seconds, loop=True)
        assert_on_the_same_beat_of_the_bar(report, BEATS)
        assert round(result.seconds / BAR) in bars


@pytest.mark.parametrize("bars", [1.55, 2.6, 3.55, 4.5])
def test_a_loop_misses_its_length_and_says_so_rather_than_break_a_bar(bars):
    with pytest.warns(UserWarning, match=rf"The best loop .* s, and not {bars * BAR:g}"):
        assert_on_the_same_beat_of_the_bar(fit(SONG, bars * BAR, loop=True)[1], BEATS)


@pytest.mark.parametrize(("bars", "allowed"), [(None, range(8, 28)), (9.2, (9, 10))])
def test_a_loop_takes_a_fair_join_rather_than_be_too_short(bars, allowed):
    """A loud voice never repeats itself, but for one passage of eight bars or of one."""
    time, passage = np.arange(len(SONG)) / RATE, 8 if bars else 1
    pitches = 700 * 2 ** np.random.default_rng(0).uniform(0, 2, 200)[(time // BEAT).astype(int)]
    samples = SONG + 0.3 * np.sin(2 * np.pi * pitches * time) * (time < BEATS[-1])
    first, end = (round(bar * BAR * RATE) for bar in (8, 8 + passage))
    samples = np.insert(samples, first, np.tile(samples[first:end], 1 if bars else 3))
    assert round(fit(samples, bars and bars * BAR, loop=True)[0].seconds / BAR) in allowed


def test_noise_loops_at_the_shortest_length():
    noise = np.random.default_rng(0).normal(0, 0.1, 20 * RATE)
    assert fit(noise, 1, loop=True)[0].seconds == pytest.approx(1, rel=0.1)


def test_silence_is_no_loop():
    result, _ = fit(np.concatenate([SONG[: 20 * RATE], np.zeros(30 * RATE), SONG]), 8, loop=True)
    assert result.samples.std() > 0.5 * SONG.std()


@pytest.mark.parametrize(("seconds", "loop"), [(12, False), (31, False), (None, True)])
def test_a_held_tone_goes_on_in_phase(seconds, loop):
    tone = 0.3 * np.sin(2 * np.pi * 223.7 * np.arange(20 * RATE) / RATE)
    result, report = fit(tone, seconds, loop)
    twice = np.tile(result.samples[0], 2)
    for join in report.joins:
        near = twice[round((join.changed[0] - 0.1) * RATE) : round((join.at + 0.1) * RATE)]
        peaks = np.lib.stride_tricks.sliding_window_view(np.abs(near), 160).max(1)
        assert np.allclose(peaks, 0.3, atol=0.005) and np.abs(np.diff(near)).max() < 0.027
    assert report.joins


def test_a_fade_between_unrelated_sounds_keeps_the_level_and_does_not_clip():
    old, new = np.random.default_rng(0).uniform(-1, 1, (2, 1, 30_000))
    assert crossfaded(old / 4, new / 4)[0, 12_000:18_000].std() == pytest.approx(0.144, rel=0.04)
    assert np.abs(crossfaded(old, new)).max() <= 1


@pytest.mark.parametrize("phases", np.random.default_rng(0).uniform(0, 2 * np.pi, (4, 3)))
def test_each_note_of_a_chord_sounds_through_a_fade_whatever_its_phase(phases):
    turns = 2 * np.pi * np.outer([220, 331, 467], np.arange(RATE // 10)) / RATE
    old, new = (np.sin(turns + each).sum(0)[None] / 4 for each in (0, phases[:, None]))
    window = np.pad(np.hanning(800), 400)
    levels = np.abs(np.exp(1j * turns) @ (window * crossfaded(old, new)[0])) / window.sum()
    assert levels == pytest.approx(np.full(3, 1 / 8), rel=0.12)


@pytest.mark.parametrize(("seconds", "loop"), [(33.2, False), (72, False), (16, True)])
def test_a_join_cuts_off_no_held_note(seconds, loop):
    """A voice holds a new pitch in each bar, and breathes in its third beat."""
    time = np.arange(len(SONG)) / RATE
    bars = time / BAR + 0.3
    sings = np.interp(bars % 1, [0, 0.02, 0.78, 0.8], [0, 1, 1, 0]) * (time < BEATS[-1])
    voice = 0.05 * sings * np.sin(2 * np.pi * 900 * 2 ** (bars // 1 * 7 % 24 / 12) * time)
    for join in fit(SONG + voice, seconds, loop)[1].joins:
        assert not sings[round(join.leaves * RATE) - RATE // 20 :][: RATE // 20].min()


def test_a_small_change_takes_no_join():
    seconds = len(SONG) / RATE
    for change in (0, -0.5, 0.25):
        report = fit(SONG, seconds + change)[1]
        assert (report.joins, report.ending) == ([], change)


def test_a_long_recording_is_searched_from_few_onsets(monkeypatch):
    monkeypatch.setattr(jumps, "MOST_PROBES", 12)
    assert_on_the_same_beat_of_the_bar(fit(SONG, 33)[1], BEATS)


def test_markers_move_with_their_music_and_the_recipe_goes():
    markers = ((1.0, "intro"), (25.0, "middle"), (BEATS[-1], "end"))
    markup = Markup({"artist": "Ada"}, bpm=124, loop=(2, 45), markers=markers, recipe="{}")
    result, report = fit(SONG, 17.5, markup=markup)
    removed = sum(join.resumes - join.leaves for join in report.joins)
    moved = {name: at for at, name in result.markup.markers}
    assert (moved["intro"], moved["end"]) == pytest.approx((1, BEATS[-1] - removed))
    assert result.markup == Markup({"artist": "Ada"}, bpm=124, markers=result.markup.markers)


def test_a_files_own_loop_is_used():
    phrase = SONG[: round(4 * BAR * RATE)]
    markup = Markup(loop=(0, len(phrase) / RATE))
    assert np.array_equal(fit(phrase, loop=True, markup=markup)[0].samples[0], phrase)
    longer, _ = fit(phrase, 4 * len(phrase) / RATE, markup=markup)
    assert np.array_equal(longer.samples[0], np.tile(phrase, 4))


def test_a_file_gives_what_its_samples_give_and_stays_in_16_bits(tmp_path):
    write_audio(tmp_path / "a.flac", np.stack([SONG, SONG / 2]), RATE, bits=16)
    from_file, _ = fit_recording(load_audio(tmp_path / "a.flac"), 32.5, False, None)
    assert np.array_equal(from_file.samples, fit(load_audio(tmp_path / "a.flac")[0], 32.5)[0][0])
    assert not (from_file.samples * 2**15 % 1).any()


@pytest.mark.parametrize(("seconds", "loop"), [(18, False), (90, False), (None, True)])
def test_a_long_recording_is_cut_like_a_short_one(request, seconds, loop):
    in_memory, _ = fit([SONG, SONG / 2], seconds, loop)
    request.getfixturevalue("all_is_long")
    assert np.array_equal(fit([SONG, SONG / 2], seconds, loop)[0].samples, in_memory.samples)


def test_only_a_join_that_is_not_clean_is_bridged():
    def bridge(clip, region):
        samples = clip.samples.copy()
        samples[:, round(region[0] * RATE) : round(region[1] * RATE)] = 0.5
        return samples

    assert not (fit(SONG, 30, bridge=bridge)[0].samples == 0.5).any()
    with pytest.warns(UserWarning, match="no clean join.*made a bridge"):
        result, report = fit(two_sounds(), 4, bridge=bridge)
    [join] = report.joins
    assert join.kind == "bridged" and result.samples[0, round(join.at * RATE) - 1] == 0.5
    with pytest.warns(UserWarning, match="no clean join.*may be heard"):
        assert fit(two_sounds(), 4)[1].joins[0].kind == "rough"


def test_a_length_that_no_two_onsets_give_is_still_reached():
    time = np.arange(40 * RATE) / RATE
    with pytest.warns(UserWarning, match="no clean join"):
        fit(
            0.3 * np.sin(2000 * time) * np.exp(-40 * (time % 0.99)) + 0.02 * np.sin(900 * time), 4.9
        )


def test_a_stutter_is_named():
    with pytest.warns(UserWarning, match="are repeated"):
        fit(SONG[: 5 * RATE], 40)


@pytest.mark.parametrize(
    ("samples", "seconds", "loop", "message"),
    [
        (np.zeros(9 * RATE), 5, False, "it is silent"),
        (SONG[:10], 5, False, "too little music"),
        (SONG[: 2 * RATE - 3000], 30, False, "too little music"),
        (SONG[: RATE + 1], None, True, "too little music"),
        (np.pad(SONG, (6 * RATE, 0)), 5, False, "opening, which starts at 6.0 s"),
    ],
)
def test_what_cannot_be_fitted_is_told(samples, seconds, loop, message):
    with pytest.raises(ValueError, match=message):
        fit(samples, seconds, loop)


@pytest.mark.parametrize("seconds", [None, 0, 3, 3601, float("nan"), "72", True, [30, 60]])
def test_a_bad_length_is_refused(seconds):
    with pytest.raises(ValueError, match="seconds"):
        check_fit(seconds, loop=False)
