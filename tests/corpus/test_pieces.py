import functools
import random
import re
import zipfile
from dataclasses import replace

import mido
import numpy as np
import pytest

from melody_hf import Plan
from melody_hf.corpus import gather_sources, load_styles, select_styles
from melody_hf.corpus.captions.facts import instruments_of
from melody_hf.corpus.captions.templates import write_texts
from melody_hf.corpus.composer.compose import compose_piece
from melody_hf.corpus.composer.drummers import find_drummer
from melody_hf.corpus.composer.excerpt import draw_excerpt
from melody_hf.corpus.genre import load_genres
from melody_hf.corpus.sources.manifest import Library
from melody_hf.corpus.style import load_instruments, table
from melody_hf.music.chords import Chord
from melody_hf.music.instruments import INSTRUMENTS
from melody_hf.music.keys import parse_key
from melody_hf.music.plan import chords_in_beats, melody_in_beats, nearest_bar_line
from melody_hf.music.staves import note_rows

ANY_FONT = Library(fonts=("composing only asks whether there is one",))


@pytest.fixture(scope="module")
def pieces():
    styles = [*load_styles().values(), *[load_styles()["funk"]] * 120]
    return [compose_piece(style, ANY_FONT, random.Random(i)) for i, style in enumerate(styles)]


@functools.cache
def captioned(name, seed):
    piece = compose_piece(load_styles()[name], ANY_FONT, random.Random(seed))
    return piece, write_texts(piece, random.Random(seed))["captions"]


def notes_in(piece, role, start, end):
    return [n for t in piece.tracks if t.role == role for n in t.notes if start <= n.start < end]


def test_the_factors_of_one_style_vary_and_the_typical_stay_commonest(pieces):
    funk = [piece for piece in pieces if piece.style.name == "funk"]
    metres = [piece.plan.time_signature for piece in funk]
    assert len(set(metres)) >= 5 and metres.count("4/4") > 0.7 * len(funk)
    assert len({piece.plan.key for piece in funk}) >= 20
    assert {piece.plan.ending for piece in funk} == {"final", "fade", "none"}
    assert min(p.plan.bpm for p in funk) < 80 and max(p.plan.bpm for p in funk) > 130
    for kind in ("guest", "left_out", "groove_of"):
        assert 2 < sum(bool(getattr(piece, kind)) for piece in funk) < 0.4 * len(funk)
    assert 2 <= min(p.seconds for p in pieces) < 5 and 120 < max(p.seconds for p in pieces) <= 180


def test_a_plan_says_who_plays_when_and_survives_its_file(pieces, tmp_path):
    for piece in pieces:
        assert Plan.load(piece.plan.save(tmp_path / "a.toml")) == piece.plan
        for section in piece.plan.sections:
            for role in ("lead", "harmony", "bass", "drums"):
                if role in section.parts:
                    assert notes_in(piece, role, section.start - 0.1, section.end)
                else:
                    assert not notes_in(piece, role, section.start + 0.1, section.end - 0.1)


def test_the_plans_tune_and_chords_are_what_is_played(pieces):
    inside = []
    for piece in pieces[:95]:
        beat = piece.beat_seconds
        lead = notes_in(piece, "lead", 0, piece.seconds)
        for note in melody_in_beats(piece.plan):
            assert any(
                n.pitch == note.pitch and abs(n.start / beat - note.start) < 0.4 for n in lead
            )
        for start, end, chord in chords_in_beats(piece.plan):
            if isinstance(chord, Chord):
                played = notes_in(piece, "harmony", start * beat - 0.05, (end - 0.6) * beat)
                inside += [note.pitch % 12 in chord.classes for note in played]
    assert len(inside) > 5000 and np.mean(inside) > 0.97


def test_sections_come_back_and_endings_come_home(pieces):
    returns = 0
    for piece in pieces:
        plan, first_time = piece.plan, {}
        for section in plan.sections[:-1]:
            earlier = first_time.setdefault(section.name, section)
            assert (section.chords, section.melody) == (earlier.chords, earlier.melody)
            returns += earlier is not section
        if plan.ending == "final" and plan.key:
            assert list(chords_in_beats(plan))[-1][2].root == parse_key(plan.key).tonic
    assert returns > 40


def test_captions_are_true_and_avoid_the_held_out_wordings(pieces):
    held = table("captions")["held_out"]
    kept_out = [word for kind, words in held.items() if kind != "templates" for word in words]
    kept_out += ["whip up", "minus the", "spotlighting", "tonality", "slice of"]
    seen, lengths = set(), []
    for number, piece in enumerate(pieces):
        texts, plan = write_texts(piece, random.Random(number)), piece.plan
        text, roles = "\n".join(texts["captions"]), {track.role for track in piece.tracks}
        lengths += [len(caption.split()) for caption in texts["captions"]]
        assert texts["held_out"] and not re.search(rf"\b({'|'.join(kept_out)})\b|[{{}}]", text)
        claims = {
            r"(no|without) (drums|beat|percussion)|drumless": "drums" not in roles,
            r"(no|without) bass": "bass" not in roles,
            r"(no|without) (melody|lead)": "lead" not in roles,
            r"in 3/4|waltz time": plan.time_signature == "3/4",
            r"fades": plan.ending == "fade",
            r"final chord|proper ending": plan.ending == "final",
            r"\bstinger": piece.seconds < 7,
            r"in a minor key": "minor" in (plan.key or ""),
            r"(with|featuring) trumpet\b": "trumpet" in " ".join(instruments_of(piece)),
            r"(programmed|electronic|digital) drums": "drum machine" in instruments_of(piece),
            r"on its own\.|No other instrument joins": len(instruments_of(piece)) == 1,
        }
        for claim, is_true in claims.items():
            if re.search(rf"\b({claim})", text):
                assert is_true, (claim, text)
                seen.add(claim)
        assert set(re.findall(r"\b[A-G][#b]? m(?:aj|in)or(?! key)", text)) <= {plan.key}
    assert seen == set(claims) and min(lengths) == 1 and max(lengths) > 60


def test_the_tables_name_only_styles_that_exist():
    named = [style for genre in load_genres().values() for style in genre.styles]
    assert len(named) == len(set(named))
    named += [*table("arranging")["drummers"], *table("scores"), *table("uses")]
    named += table("portraits")
    named += [style for styles in table("captions")["heydays"].values() for style in styles]
    assert set(named) <= set(load_styles())
    assert set(table("captions")["families"]) <= set(load_genres())
    assert set(table("called")) == {each.name for each in load_instruments().values()}


def test_only_an_instrument_that_plays_alone_is_captioned_by_its_bare_name():
    found = set()
    for seed in range(40):
        piece, captions = captioned("cello", seed)
        is_named = "cello" in captions[:4]
        found.add((len(instruments_of(piece)) == 1, is_named))
    assert {(True, True), (False, False)} <= found and (False, True) not in found


@pytest.mark.parametrize("name", ["rock", "jazz", "reggae"])
def test_a_band_is_never_captioned_by_the_name_of_a_solo_style(name):
    solos = {style.names[0] for style in load_styles().values() if style.kind == "instruments"}
    assert {"drums", "piano", "electric guitar"} <= solos
    for seed in range(30):
        assert solos.isdisjoint(captioned(name, seed)[1])


def test_a_band_with_added_layers_is_not_captioned_by_its_bare_name():
    style, found = load_styles()["reggae"], set()
    own = {load_instruments()[player].name for part in style.parts for player in part.play}
    for seed in range(60):
        piece, captions = captioned("reggae", seed)
        is_named = "reggae" in captions[:4]
        found.add((own >= set(instruments_of(piece)), is_named))
    assert {(True, True), (False, False)} <= found and (False, True) not in found


def test_a_few_pieces_of_a_style_show_most_of_its_other_names():
    text = " ".join(caption for seed in range(30) for caption in captioned("reggae", seed)[1])
    kinds = "kin", "cues", "uses", "portraits"
    others = [name for kind in kinds for name in table(kind)["reggae"]]
    assert sum(name in text for name in others) > 0.9 * len(others)


def test_a_drummers_take_keeps_its_timing_and_its_swing(tmp_path):
    (tmp_path / "mine").mkdir()
    track = mido.MidiTrack(
        mido.Message("note_on", channel=9, note=51, time=t) for t in [0, *[310, 170] * 40]
    )
    mido.MidiFile(tracks=[track]).save(tmp_path / "mine/take.mid")
    (tmp_path / "mine/info.csv").write_text(
        "style,bpm,beat_type,time_signature,midi_filename\njazz/swing,120,beat,4-4,take.mid\n"
    )
    gather_sources(tmp_path / "sources", ["groove"], {"groove": tmp_path / "mine"})
    library, rng = Library(tmp_path / "sources"), random.Random(0)
    take = find_drummer(library, ["jazz"], 130, 0.65, rng).beat
    assert take.swing == pytest.approx(310 / 480)
    assert [note.start for note in take.play(64, 1, rng)][-2:] == pytest.approx(
        [63, 63 + 310 / 480]
    )
    assert find_drummer(library, ["jazz"], 130, 0.5, rng) is None
    assert find_drummer(library, ["jazz"], 200, 0.65, rng) is None


def test_a_score_becomes_a_piece_whose_plan_comes_from_its_notes(tmp_path):
    def note(step, octave, length, extra=""):
        pitch = f"<pitch><step>{step}</step><octave>{octave}</octave></pitch>"
        return f"<note>{extra}{pitch}<duration>{length}</duration></note>"

    def part(bars):
        time = "<time><beats>3</beats><beat-type>4</beat-type></time>"
        start = f"<attributes><divisions>2</divisions>{time}</attributes>"
        return (
            "<part>" + "".join(f"<measure>{start}{bar}</measure>" for bar in bars * 4) + "</part>"
        )

    triads = ["CEG", "FAC", "GBD", "CEG"]
    voice = [
        note(a, 5, 4, '<tie type="start"/>') + note(a, 5, 2, '<tie type="stop"/>')
        for a, _, _ in triads
    ]
    piano = [
        note(a, 2, 6) + note(b, 4, 6, "<chord/>") + note(c, 4, 6, "<chord/>") for a, b, c in triads
    ]
    (tmp_path / "mine").mkdir()
    with zipfile.ZipFile(tmp_path / "mine/song.mxl", "w") as archive:
        archive.writestr(
            "score.xml", f"<score-partwise>{part(voice)}{part(piano)}</score-partwise>"
        )
    gather_sources(tmp_path / "sources", ["lieder"], {"lieder": tmp_path / "mine"})
    library, style = (
        Library(tmp_path / "sources", ANY_FONT.fonts),
        load_styles()["violin-and-piano"],
    )
    drawn = (compose_piece(style, library, random.Random(seed)) for seed in range(20))
    plan = next(piece for piece in drawn if piece.sources == ["lieder"]).plan
    key = parse_key(plan.key)
    assert (plan.time_signature, key.mode, plan.ending) == ("3/4", "major", "final")
    last_four = [chord for _, _, chord in chords_in_beats(plan) if chord != "N.C."][-4:]
    assert last_four == [Chord((key.tonic + step) % 12) for step in (0, 5, 7, 0)]
    assert {note.length for note in melody_in_beats(plan)} == {3}


@pytest.mark.parametrize("seed", range(12))
def test_an_excerpt_has_the_notes_of_its_place_in_the_piece(seed):
    rng = random.Random(seed)
    piece = compose_piece(rng.choice(select_styles("synthesized")), Library(), rng)
    seconds = rng.uniform(2, 20)
    heard, start = draw_excerpt(piece, seconds, rng)
    if piece.seconds < seconds + 8:
        assert (heard, start) == (piece, 0)
        return
    assert heard.seconds == pytest.approx(seconds, abs=0.3) and heard.plan.ending == "none"
    assert start == pytest.approx(nearest_bar_line(piece.plan, start))
    assert start + seconds <= piece.seconds - 8

    def onsets(of, origin):
        notes = ((note.start - origin, note.pitch) for track in of.tracks for note in track.notes)
        return [(round(time, 6), pitch) for time, pitch in notes if 0 < time < seconds]

    assert onsets(heard, 0) == onsets(piece, start)
    assert heard.tracks and all(note.start >= 0 for track in heard.tracks for note in track.notes)


def test_every_note_can_be_played_and_percussion_is_given_no_key(pieces):
    for piece in pieces:
        assert all(21 <= note.pitch <= 108 for track in piece.tracks for note in track.notes)
    [rattle] = [piece for piece in pieces if piece.style.name == "maracas"]
    text = " ".join(write_texts(rattle, random.Random(0))["captions"])
    assert rattle.plan.key is None and "major" not in text


def test_each_staff_stays_in_its_instruments_range_and_voices(pieces):
    for piece in pieces:
        assert all(0 <= section.intensity <= 1 for section in piece.plan.sections)
        for staff in piece.score.staves:
            kind, (starts, lengths, pitches, _) = INSTRUMENTS[staff.instrument], note_rows(staff).T
            assert kind.low <= pitches.min() and pitches.max() <= kind.high
            ended = np.searchsorted(np.sort(starts + lengths), starts + 1e-6)
            sounding = np.arange(1, len(starts) + 1) - ended
            assert kind.is_kit or sounding.max() <= kind.voices, (piece.style.name, staff)


def test_moods_and_tempo_words_follow_the_music():
    def words(bpm, key):
        style = replace(load_styles()["flute"], bpm=(bpm, bpm))
        piece = compose_piece(style, ANY_FONT, random.Random(0))
        piece = replace(piece, plan=replace(piece.plan, bpm=bpm, key=key, time_signature="4/4"))
        texts = (write_texts(piece, random.Random(seed))["captions"] for seed in range(10))
        return set(" ".join(map(" ".join, texts)).lower().split())

    sombre, bright = words(60, "A minor"), words(160, "C major")
    assert {"sad", "slow", "minor"} <= sombre - bright
    assert {"happy", "fast", "major"} <= bright - sombre


def test_a_guest_plays_the_tune_and_is_named():
    guests = set()
    for seed in range(20):
        piece = compose_piece(load_styles()["piano-duet"], ANY_FONT, random.Random(seed))
        [lead] = {track.instrument.name for track in piece.tracks if track.role == "lead"}
        assert lead in write_texts(piece, random.Random(seed))["tags"][0]
        guests.add(lead)
    assert len(guests) >= 8 and "piano" not in guests
