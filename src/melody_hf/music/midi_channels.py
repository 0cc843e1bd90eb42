"""The state of a MIDI file's channels over time: programs, banks, volumes, pedals and bends."""

import re
from collections import defaultdict
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from melody_hf.music import midi_bytes as midi
from melody_hf.music.midi_bytes import Track
from melody_hf.music.midi_file import merged_metas, stated

BANK, VOLUME, EXPRESSION, PEDAL, RESET = 0, 7, 11, 64, 121  # controllers
PROGRAM, BEND = 128, 129  # kept like controllers
UNSTATED = -1
_DEFAULTS = {BANK: 0, VOLUME: 100, EXPRESSION: 127, PEDAL: 0, PROGRAM: UNSTATED, BEND: 0}
_GS_RESET = rb"\x41.\x42\x12\x40\x00\x7f"
_GS_DRUMS = rb"\x41.\x42\x12\x40([\x10-\x1f])\x15(.)"
_XG_DRUMS = rb"\x43.\x4c\x08([\x00-\x0f])\x07(.)"
_GS_CHANNELS = (9, *range(9), *range(10, 16))  # of Roland's parts
_GM2_DRUMS, _GM2_PITCHED, _XG_KITS = 120, 121, 127  # banks
_XG_EFFECTS = (64, 126)


class Curve(NamedTuple):
    """A value that changes in steps. The first is its default, from before the file's start."""

    ticks: np.ndarray
    values: np.ndarray

    def at(self, ticks: np.ndarray) -> np.ndarray:
        return self.values[np.searchsorted(self.ticks, ticks, "right") - 1]

    def peaks(self, rows: np.ndarray) -> np.ndarray:
        """Its highest value during each note."""
        first = np.searchsorted(self.ticks, rows[:, 0], "right") - 1
        after = np.searchsorted(self.ticks, rows[:, 0] + rows[:, 1]).clip(first + 1)
        spans = np.stack([first, after], 1).ravel()
        return np.maximum.reduceat(np.append(self.values, 0), spans)[::2]


class Channels:
    """`playing` has, for each track, the channels on which it has notes."""

    def __init__(self, tracks: Sequence[Track], playing: Sequence[Collection[int]]) -> None:
        self._playing = playing
        self._ports = [next((port for _, port in _ports(track)), 0) for track in tracks]
        # By port, channel and controller, and then by track: ticks and values.
        self._changes: dict[tuple[int, int, int], dict[int, list[tuple[int, int]]]]
        self._changes = defaultdict(lambda: defaultdict(list))
        for number, track in enumerate(tracks):
            for tick, status, first, second in track.messages:
                if status >= midi.CONTROL:
                    for controller, value in _settings(status & 0xF0, first, second):
                        place = self._ports[number], status & 15, controller
                        self._changes[place][number].append((tick, value))
        exclusive = [data for _, data in stated(merged_metas(tracks), midi.SYSTEM_EXCLUSIVE)]
        self._is_gs = any(re.match(_GS_RESET, data, re.S) for data in exclusive)
        self._drums = _drum_channels(exclusive)

    def curve(self, track: int, channel: int, controller: int) -> Curve:
        """Tracks share a channel's state. But a DAW may put all on one, each with its settings."""
        by_track = self._changes.get((self._ports[track], channel, controller), {})
        changes = [
            change
            for other, own in sorted(by_track.items(), key=lambda item: item[0] == track)
            if other == track or track not in by_track or channel not in self._playing[other]
            for change in own
        ]
        steps = dict(sorted([(-1, _DEFAULTS[controller]), *changes], key=lambda step: step[0]))
        return Curve(np.array([*steps]), np.array([*steps.values()]))

    def gain(self, track: int, channel: int) -> Curve:
        """1 by default. General MIDI's volume, expression and velocity all follow one law."""
        volume, expression = (self.curve(track, channel, each) for each in (VOLUME, EXPRESSION))
        ticks = np.union1d(volume.ticks, expression.ticks)
        usual = _DEFAULTS[VOLUME] * _DEFAULTS[EXPRESSION]
        return Curve(ticks, volume.at(ticks) * expression.at(ticks) / usual)

    def kinds(self, track: int, channel: int, ticks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Whether the channel is a drum kit at each tick, and whether a bank of sound effects."""
        banks = self.curve(track, channel, BANK).at(ticks)
        is_kit = (banks == _GM2_DRUMS) | (self._drums[channel] & (banks != _GM2_PITCHED))
        if self._is_gs:  # where Yamaha's banks are pitched instruments
            return is_kit, np.zeros(len(ticks), bool)
        return is_kit | (banks == _XG_KITS), np.isin(banks, _XG_EFFECTS)


def _ports(track: Track) -> list[tuple[int, int]]:
    return [(tick, data[0]) for tick, data in stated(track.metas, midi.PORT) if data]


def _settings(kind: int, first: int, second: int) -> list[tuple[int, int]]:
    """The controllers that a message sets, with their values. A bend counts either way."""
    if kind == midi.PROGRAM:
        return [(PROGRAM, first)]
    if kind == midi.BEND:
        return [(BEND, abs(first + 128 * second - 8192))]
    if kind == midi.CONTROL and first == RESET:
        return [(each, _DEFAULTS[each]) for each in (EXPRESSION, PEDAL, BEND)]
    return [(first, second)] if kind == midi.CONTROL and first in _DEFAULTS else []


def _drum_channels(exclusive: Sequence[bytes]) -> list[bool]:
    """Roland's GS and Yamaha's XG can make any channel a drum kit, and channel 10 none."""
    drums = [channel == midi.DRUM_CHANNEL for channel in range(16)]
    for data in exclusive:
        if match := re.match(_GS_DRUMS, data, re.S):
            drums[_GS_CHANNELS[match[1][0] & 15]] = match[2] != b"\0"
        elif match := re.match(_XG_DRUMS, data, re.S):
            drums[match[1][0]] = match[2] != b"\0"
    return drums
