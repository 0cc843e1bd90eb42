"""A plan's fields, or a tune, from a MIDI file."""

import contextlib
import itertools
from pathlib import Path
from typing import Any

from melody_hf.checks import check_number
from melody_hf.music.chords import format_chords
from melody_hf.music.keys import Key, parse_key
from melody_hf.music.metre import MAX_BPM, MIN_BPM
from melody_hf.music.midi_file import Song, read_song
from melody_hf.music.notes import chords_of_notes, class_weights, estimate_key
from melody_hf.music.tunes import Tune, TuneNote, excerpt, format_tune
from melody_hf.music.voices import split_tune, top_line
from melody_hf.notices import warn

LEAST_IN_C = 0.85  # of the notes; with fewer, an empty key signature means that none was set


def read_plan_fields(path: Path, in_time: bool) -> dict[str, Any]:
    """Markers give the sections. The chords, and the key if none is stated, come from the notes."""
    song = read_song(path)
    key, beats = _key(song), song.signature.beats
    fields: dict[str, Any] = {"key": key and key.name, "time_signature": str(song.signature)}
    if song.change and in_time:
        warn(f"{path} changes its {song.change}, and a plan has only one. Its bars were not read.")
        return fields if song.change == "tempo" else {"key": fields["key"]}
    _warn_of_change(song, path)
    tune, backing = split_tune(song.voices, beats)
    sections, first_beat = _sections(song, tune, backing, key), song.first_beat
    if early := excerpt(tune, -beats, 0):
        melody = format_tune(early, beats, key)
        sections.insert(0, {"name": "pickup", "bars": 1, "chords": "N.C.", "melody": melody})
        first_beat -= beats * 60 / song.bpm
    if song.states_bpm or in_time:  # a file that states none is played at MIDI's default
        fields |= {"bpm": song.bpm, "first_beat": first_beat}
    return fields | {"sections": sections}


def read_tune(path: Path) -> Tune:
    """The voice that is named as the tune or sounds like one; or else the top line of all."""
    try:
        song = read_song(path)
        check_number("Its bpm", song.bpm, MIN_BPM, MAX_BPM)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    beats = song.signature.beats
    tune, backing = split_tune(song.voices, beats)
    if not (notes := tune or top_line(backing)):
        raise ValueError(f"{path} has no notes but drums. Export the track that has the tune.")
    _warn_of_change(song, path)
    # Bars of rest before the tune belong to the other voices.
    late = max(0, notes[0].start + 0.02) // beats * beats
    notes = [note._replace(start=note.start - late) for note in notes]
    signature = str(song.signature) if song.states_signature else None
    return Tune(notes, song.bpm if song.states_bpm else None, _key(song), signature)


def _warn_of_change(song: Song, path: Path) -> None:
    if song.change:
        warn(
            f"{path} changes its {song.change}, and a plan has only one. All of it is read in "
            f"{song.signature} at {song.bpm:g} bpm."
        )


def _key(song: Song) -> Key | None:
    notes = sorted(note for voice in song.voices for note in voice.notes)
    return key_of_file(notes, song.key_signature, song.key_name)


def key_of_file(notes: list[TuneNote], stated: Key | None, name: str | None) -> Key | None:
    """From its sorted notes, its key signature and the name that we wrote beside that.

    Many programs call every signature major, and write C major when no key was set.
    """
    weights = class_weights(notes)
    estimate = estimate_key(weights)
    if stated is None:
        return estimate
    with contextlib.suppress(ValueError):  # another program may have written the text, or kept it
        if (named := parse_key(name or "")).major_tonic == stated.major_tonic:
            return named
    share = weights[list(stated.classes())].sum() / max(weights.sum(), 1e-9)
    if stated == Key(0, "major") and notes and share < LEAST_IN_C:
        return estimate
    if estimate and stated.mode == "major" and estimate.major_tonic == stated.tonic:
        ends = _lowest_at(notes, notes[0].start), _lowest_at(notes, notes[-1].start)
        return estimate if estimate.tonic in ends else stated
    return stated


def _lowest_at(notes: list[TuneNote], beat: float) -> int:
    """The pitch class of the lowest note that sounds then."""
    return min(n.pitch for n in notes if n.start - 0.1 <= beat < n.start + n.length) % 12


def _sections(
    song: Song, tune: list[TuneNote], backing: list[TuneNote], key: Key | None
) -> list[dict[str, Any]]:
    beats = song.signature.beats
    chords = chords_of_notes(backing, song.bars, beats) if backing else None
    edges = sorted({0, song.bars, *(bar for bar in song.markers if bar < song.bars)})
    sections = []
    for first, last in itertools.pairwise(edges):
        section: dict[str, Any] = {"name": song.markers.get(first), "bars": last - first}
        if chords:
            section["chords"] = format_chords(chords[first:last], key)
        if tune:
            section["melody"] = format_tune(excerpt(tune, first * beats, last * beats), beats, key)
        sections.append(section)
    return sections
