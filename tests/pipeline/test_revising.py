"""`like=`, on a checkpoint that reads notes and on one that follows only a plan."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from melody_hf import Plan, Score, Section, Timeline
from melody_hf.music.plan import chords_of_sections, melody_in_beats
from melody_hf.music.score import Staff
from melody_hf.notices import collected
from melody_hf.pipeline.scoring import band_of

pytestmark = pytest.mark.filterwarnings("ignore", "error:Could not repeat")
RATE = 24_000
THIN = {"lead": ["flute"], "harmony": ["piano"], "bass": ["bass guitar"]}
FULL = THIN | {"drums": ["drums"]}
# Two beats a bar, and a bar in half a second.
VERSE = Section("verse", 4, "C | Am | F | G", "E5 G5 | A5:2 | F5 A5 | G5:2", THIN, intensity=0.5)
CHORUS = Section("chorus", 4, "F | G | Dm | G", "C6 A5 | B5:2 | D6 A5 | B5:2", FULL, intensity=0.8)
OUTRO = Section("outro", 4, "F | G | C | C", "A5:2 | B5:2 | C6:2", FULL, intensity=0.4)
SONG = Plan(240, "C major", "2/4", [VERSE, CHORUS, VERSE, CHORUS, OUTRO], "final")
SHORT = {"bars": 4, "bpm": 240, "time_signature": "2/4", "key": "C", "ending": "none"}


def made(pipe, *arguments, **options):
    """As if the planner had written the plan."""
    take = pipe(*arguments, generator=torch.Generator().manual_seed(1), **options)
    take.recipes[0]["also"] = []
    return take


@pytest.fixture(autouse=True)
def same_seeds():
    """For the calls of `redo` that give no generator."""
    torch.manual_seed(0)


@pytest.fixture(scope="module")
def take(arranging):
    return made(arranging, "funk", plan=SONG)


@pytest.fixture(scope="module")
def clip(arranging):
    return made(arranging, "funk with flute, piano, bass guitar and drums", **SHORT)


@pytest.fixture(scope="module")
def unscored(planned):
    return made(planned, "funk", plan=SONG)


def notes(out, start=0, end=99, parts=FULL, scale=1):
    """Those that start in these seconds, counted from `start`."""
    return sorted(
        (staff.part, round((note.start * scale - start) * 50 + 0.123), note.pitch, note.velocity)
        for staff in out.scores[0].staves
        for note in staff.notes
        if staff.part in parts and start - 0.02 <= note.start * scale < end - 0.02
    )


def same(new, old, start, end, source=None):
    """Whether those seconds have the old samples."""
    first, count = round(start * RATE), round((end - start) * RATE)
    other = first if source is None else round(source * RATE)
    return np.array_equal(
        new.audios[..., first : first + count], old.audios[..., other : other + count]
    )


def form(out):
    return [(section.name, section.bars) for section in out.plans[0].sections]


def test_with_no_change_a_take_or_its_file_is_made_again(arranging, take, tmp_path):
    np.testing.assert_array_equal(arranging(like=take).audios, take.audios)
    [path] = take.save(tmp_path / "a.mp3")
    again = arranging(like=path)
    np.testing.assert_array_equal(again.audios, take.audios)
    assert again.recipes == take.recipes
    with pytest.raises(FileExistsError, match="is the input"):
        again.save(path)


def test_another_seed_is_another_performance_of_the_same_notes(arranging, clip, seeded):
    other = arranging(like=clip, generator=seeded(5))
    assert other.scores == clip.scores and not same(other, clip, 0, 1)


def test_a_shorter_take_loses_whole_phrases_and_keeps_its_other_samples(arranging, take):
    short = arranging(like=take, audio_duration=6)
    assert form(short) == [("verse", 4), ("chorus", 4), ("outro", 4)]
    assert (notes(short, 0, 4), notes(short, 4, 6)) == (notes(take, 0, 4), notes(take, 8, 10))
    assert short.audios.shape[-1] == 6 * RATE and short.plans[0].ending == "final"
    assert same(short, take, 0, 3.4) and same(short, take, 4, 6, 8)
    assert not same(short, take, 3.5, 3.9) and not same(short, take, 3.5, 3.9, 7.5)
    np.testing.assert_array_equal(arranging(like=short).audios, short.audios)


def test_a_longer_take_repeats_phrases_and_bars_count_them(arranging, take):
    long = arranging(like=take, bars=28)
    assert form(long) == [("verse", 4), ("chorus", 4)] * 3 + [("outro", 4)]
    assert notes(long, 0, 6) == notes(take, 0, 6) and notes(long, 6, 14) == notes(take, 2, 10)
    assert same(long, take, 0, 3.4) and same(long, take, 12, 14, 8)


def test_a_free_tempo_moves_a_little_so_that_whole_phrases_fit(arranging, monkeypatch):
    monkeypatch.setattr("melody_hf.planning.recutting.RING", 100)  # which could take up a second
    slow = made(arranging, "funk", plan=replace(SONG, bpm=120))
    with pytest.warns(UserWarning, match="tempo moves to 130.91 bpm .* give its own: 120"):
        out = arranging(like=slow, audio_duration=11)
    assert notes(out, 0, 8, scale=130.91 / 120) == notes(slow, 0, 8)


def test_hits_start_sections_in_which_a_part_comes_in(arranging, take):
    out = arranging(like=take, hits=[3.0, 7.0], bpm=240)
    assert out.audios.shape == take.audios.shape
    for hit in (3, 7):
        assert notes(out, hit, hit + 0.5, ["drums"]) and not notes(out, hit - 0.5, hit, ["drums"])
    assert notes(out, 0, 1.5) == notes(take, 0, 1.5) and notes(out, 9, 10) == notes(take, 9, 10)


def test_a_hit_that_no_longer_fits_is_named_as_the_takes_own(planned, unscored):
    timed = planned(like=unscored, hits=[2.0, 6.0], bpm=240)
    with pytest.warns(UserWarning, match="The take's own hit at 6 s no longer fits"):
        plan = planned.plan(like=timed, audio_duration=6)
    assert plan.duration == 6 and (plan.sections[1].name, plan.sections[1].start) == ("chorus", 2)


def test_a_key_or_a_tempo_moves_every_note_and_keeps_the_level(arranging, clip):
    moved = arranging(like=clip, key="D", bpm=200)
    assert moved.audios.shape[-1] == 2.4 * RATE and moved.plans[0].key == "D major"
    assert moved.audios.std() == pytest.approx(clip.audios.std(), rel=0.1)
    new = [
        (p, at, (pitch - 2 * (p != "drums")) % 12) for p, at, pitch, _ in notes(moved, scale=5 / 6)
    ]
    assert sorted(new) == sorted((part, at, pitch % 12) for part, at, pitch, _ in notes(clip))


def test_the_other_mode_keeps_the_rhythm_and_the_degrees(arranging, take):
    minor = arranging(like=take, key="Cm", audio_duration=6)
    assert minor.plans[0].sections[0].chords == "Cm | Ab | Fm | Gm"
    assert [pitch for *_, pitch, _ in notes(minor, 0, 1, ["lead"])] == [75, 79, 80]
    assert notes(minor, 0, 4, ["drums"]) == notes(take, 0, 4, ["drums"])


def test_a_part_is_written_anew_at_its_level_and_there_are_several_to_choose_from(
    arranging, take, seeded
):
    several = arranging(like=take, redo=["drums"], num_waveforms_per_prompt=2, generator=seeded(1))
    first, second = several.take(0), several.take(1)
    drums = [notes(each, parts=["drums"]) for each in (take, first, second)]
    assert drums[0] != drums[1] != drums[2] != drums[0]
    levels = [np.mean([velocity for *_, velocity in each]) for each in drums]
    assert levels == pytest.approx([levels[0]] * 3, abs=3)
    for each in (first, second):
        assert notes(each, parts=THIN) == notes(take, parts=THIN)
        assert same(each, take, 0, 1.8) and same(each, take, 4, 5.8) and not same(each, take, 2, 3)
    with pytest.raises(ValueError, match=r"2 takes. Choose one, as in like=out.take\(0\)"):
        arranging(like=several)


def test_a_section_is_written_anew_and_the_others_keep_their_samples(arranging, take):
    out = arranging(like=take, redo="chorus")
    old, new = (each.plans[0].sections for each in (take, out))
    assert new[1].melody != old[1].melody and new[1].melody == new[3].melody
    assert new[::2] == old[::2] and notes(out, 2, 4) != notes(take, 2, 4)
    for start in (0, 4, 8):  # the random tune may end in a note that runs into the next bar
        assert set(notes(out, start, start + 2)) >= set(notes(take, start, start + 2))
        assert notes(out, start + 0.5, start + 2) == notes(take, start + 0.5, start + 2)
        assert same(out, take, start + 0.5, start + 1.8)


def test_a_new_lead_is_a_new_tune_that_still_closes_on_the_tonic(arranging, take, seeded):
    out = arranging(like=take, redo="lead", generator=seeded())
    band = ["harmony", "bass", "drums"]
    assert notes(out, parts=band) == notes(take, parts=band) and out.plans[0].ending == "final"
    tune = list(melody_in_beats(out.plans[0]))
    assert tune != list(melody_in_beats(SONG)) and tune[-1].pitch % 12 == 0


def test_one_part_of_one_section_is_named_in_words(arranging, take):
    out = arranging(like=take, redo=["Bass in chorus", "2"])
    assert notes(out, 6, 8, ["bass"]) != notes(take, 6, 8, ["bass"])
    assert notes(out, 6, 8, ["harmony", "drums"]) == notes(take, 6, 8, ["harmony", "drums"])
    assert same(out, take, 0, 5.8) and same(out, take, 8, 10)


def test_one_player_of_a_part_is_written_anew_and_the_other_stays(arranging):
    pair = replace(VERSE, parts=THIN | {"harmony": ["piano", "flute"]})
    take = made(arranging, "funk", plan=replace(SONG, sections=[pair], ending="none"))
    old, new = (
        {
            (staff.part, staff.instrument): [note[::2] for note in staff.notes]
            for staff in own.staves
        }
        for [own] in (take.scores, arranging(like=take, redo="harmony piano").scores)
    )
    assert [player for player in old if old[player] != new[player]] == [("harmony", "piano")]


def test_a_lower_intensity_thins_the_band_under_the_same_tune(arranging, take):
    out = arranging(like=take, intensity={0: 0.5, 2: 0.25})
    assert set(band_of(out.scores[0])) == set(THIN)
    assert notes(out, parts=["lead"]) == notes(take, parts=["lead"])
    assert chords_of_sections(out.plans[0].sections) == chords_of_sections(SONG.sections)
    assert notes(out, 0, 2) == notes(take, 0, 2) and same(out, take, 0, 1.8)


def test_parts_leave_and_join_and_the_others_play_on(arranging, clip):
    thin = arranging(like=clip, parts=["harmony", "bass"])
    assert notes(thin) == notes(clip, parts=["harmony", "bass"])
    full = arranging(like=thin, parts=list(FULL))
    assert set(band_of(full.scores[0])) == set(FULL)
    assert notes(full, parts=["harmony", "bass"]) == notes(thin)


def test_other_instruments_play_the_same_notes(arranging, take):
    out = arranging(like=take, band={"lead": "piano"}, audio_duration=6)
    assert band_of(out.scores[0]) == FULL | {"lead": ["piano"]}
    assert notes(out, 0, 4) == notes(take, 0, 4)


def test_another_prompt_arranges_the_same_plan_anew(arranging, clip, seeded):
    cover = arranging("jazz with flute and piano", like=clip, generator=seeded(2))
    [old], [new] = clip.plans[0].sections, cover.plans[0].sections
    assert (new.chords, new.melody) == (old.chords, old.melody)
    assert notes(cover, parts=["harmony"]) != notes(clip, parts=["harmony"])
    np.testing.assert_array_equal(arranging(like=cover).audios, cover.audios)


def test_a_loop_has_the_takes_bars_without_its_ending(arranging, take):
    loop = arranging(like=take, loop=True)
    assert loop.loop_starts == [0] and loop.plans[0].bpm == 240
    assert loop.audios.shape[-1] == 8 * RATE and notes(loop) == notes(take, 0, 8)
    assert same(loop, take, 0.06, 7.4) and not same(loop, take, 7.5, 8)
    chorus = arranging(like=take, loop=True, bars=4)
    assert notes(chorus) == notes(take, 2, 4) and same(chorus, take, 0, 1.4, 2)


@pytest.mark.parametrize("redo", ["verse", "chorus"])
def test_a_loop_with_an_intro_is_closed_again_after_a_change(arranging, redo):
    plan = Plan(240, "C", "2/4", [replace(VERSE, name="intro"), VERSE, CHORUS], "none")
    loop = made(arranging, "funk", plan=plan, loop=True)
    out = arranging(like=loop, redo=f"bass in {redo}")
    assert (out.loop_starts, out.audios.shape) == (loop.loop_starts, loop.audios.shape)
    kept, new = (4, 2) if redo == "verse" else (2, 4)
    assert same(out, loop, 0, 1.8) and same(out, loop, kept + 0.01, kept + 1.8)
    assert not same(out, loop, new, new + 0.1) and not same(out, loop, 5.9, 6)


def test_layers_have_the_takes_notes_and_sum_to_its_level(arranging, clip):
    layers = arranging.layers(like=clip)
    assert {part: notes(layer) for part, layer in layers.items()} == {
        part: notes(clip, parts=[part]) for part in band_of(clip.scores[0])
    }
    total = sum(layer.audios for layer in layers.values())
    assert total.std() == pytest.approx(clip.audios.std(), rel=0.1)


def test_an_edited_score_changes_only_its_bars(arranging, take, tmp_path):
    [score] = take.scores
    lead, *others = score.staves
    edited = [note._replace(pitch=note.pitch + 2 * (4.4 < note.start < 4.6)) for note in lead.notes]
    path = replace(score, staves=[Staff("flute", "lead", edited), *others]).save(tmp_path / "a.mid")
    out = arranging(like=take, score=path)
    assert out.scores[0].staves == Score.load(path).staves != score.staves
    assert same(out, take, 0, 4.3) and same(out, take, 5, 10) and not same(out, take, 4.5, 4.9)


def test_a_new_ending_leaves_the_bars_before_it(arranging, take):
    loop = arranging(like=take, loop=True)
    closed = arranging(like=loop, ending="final")
    assert closed.loop_starts is None and closed.plans[0].ending == "final"
    assert notes(closed, 0, 6) == notes(take, 0, 6) and same(closed, take, 0.1, 5.8)


def test_a_timeline_whose_bands_share_a_section_is_made_again(planned, seeded):
    prompts = Timeline({0: "harp", 2: "rock"})
    take = planned(prompts, 4, bpm=240, time_signature="4/4", generator=seeded())
    assert len({frozenset(names) for names in take.plans[0].casts.values()}) == 2
    np.testing.assert_array_equal(planned(like=take).audios, take.audios)


def test_a_timelines_prompts_move_with_their_bars(planned):
    take = made(planned, Timeline({0: "funk", 8: "jazz"}), plan=SONG)
    short = planned(like=take, audio_duration=6)
    assert short.recipes[0]["prompts"] == [[0, {"funk": 1}], [4, {"jazz": 1}]]


def test_a_take_with_no_score_keeps_its_plan_and_is_told_what_is_new(planned, unscored):
    with collected() as notices:
        short = planned(like=unscored, audio_duration=6)
    assert short.plans[0].sections == (
        *unscored.plans[0].sections[:2],
        unscored.plans[0].sections[4],
    )
    assert not notices and same(short, unscored, 0, 3.4) and same(short, unscored, 4, 6, 8)
    with pytest.warns(UserWarning, match="no score, so the performance is new from 6.0 to 8.0 s"):
        assert same(planned(like=unscored, redo="chorus 2"), unscored, 0, 5.8)
    with pytest.warns(UserWarning, match=r"no score, so the performance is new\. "):
        moved = planned(like=short, key="D")
    tunes = [[note.pitch for note in melody_in_beats(each.plans[0])] for each in (moved, short)]
    assert tunes[0] == [pitch + 2 for pitch in tunes[1]]
    with pytest.warns(UserWarning, match="each layer is a new performance"):
        assert list(planned.layers(like=short, parts=["bass"])) == ["bass"]
    with pytest.warns(UserWarning, match="has the same notes, so its music stays"):
        planned(like=short, key="C")


def test_an_edited_plan_changes_only_its_bars_unless_it_is_arranged(
    planned, unscored, arranging, take
):
    edited = replace(SONG, sections=[VERSE, replace(CHORUS, chords="Am"), *SONG.sections[2:]])
    out = planned(like=unscored, plan=edited)
    assert same(out, unscored, 0, 1.8) and same(out, unscored, 4, 10)
    assert not same(out, unscored, 2, 4)
    with pytest.warns(UserWarning, match="A plan is arranged anew"):
        arranging.plan(like=take, plan=edited)


def test_a_change_that_cannot_keep_the_piece_says_so(arranging, clip, tiny):
    with pytest.warns(UserWarning, match="cannot be kept with other time_signature"):
        waltz = arranging.plan(like=clip, time_signature="3/4")
    assert (waltz.time_signature, waltz.bpm, waltz.key) == ("3/4", 240, "C major")
    with pytest.warns(UserWarning, match="no plan or score to keep"):
        assert tiny(like=tiny("harp", 1, bpm=90), audio_duration=2).bpms == [90]


def test_what_cannot_be_revised_is_refused_by_name(arranging, clip):
    for call, message in [
        (lambda: arranging(like=clip, redo="bridge"), "no 'bridge' to redo. Its parts are lead"),
        (lambda: arranging(like=clip, redo=[]), "redo is"),
        (lambda: arranging("funk", redo="drums"), "Without like="),
        (lambda: arranging(like=clip.audios), "give it as reference_audio"),
        (lambda: arranging(like=clip, redo="drums", chords="C"), "nothing to redo"),
        (lambda: arranging.extend((RATE, clip.audios), like=clip), "takes no like"),
        (lambda: arranging(like=arranging.vary((RATE, clip.audios))), "is an edit"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.parametrize("change", [{}, {"redo": "drums"}, {"loudness": -30}, {"loop": True}])
def test_a_takes_own_samples_are_only_read(arranging, clip, change):
    frozen = replace(clip, audios=clip.audios.copy())
    frozen.audios.flags.writeable = False
    assert not np.shares_memory(arranging(like=frozen, **change).audios, frozen.audios)


def test_new_bars_keep_their_own_width_beside_narrower_ones(arranging):
    def new_side(take):
        out = arranging(like=take, redo="verse 2", generator=torch.Generator().manual_seed(2))
        left, right = out.audios[0, :, round(4.5 * RATE) : round(5.5 * RATE)]
        return (left - right).std() / (left + right).std()

    wide = made(arranging, "funk", plan=SONG, channels=2)
    narrow = replace(wide, audios=0.1 * wide.audios + 0.9 * wide.audios.mean(1, keepdims=True))
    assert new_side(narrow) == pytest.approx(new_side(wide), rel=0.2)
