"""Thinning a written pattern for a quiet section, and filling it in for a loud one."""

from collections.abc import Sequence

from melody_hf.corpus.notation import ARPEGGIO, CHORD_STROKES, beats_of

# The intensities under which a part only holds notes, loses its weakest strokes, and takes its
# simpler patterns; and those over which it takes its busier patterns, and adds strokes.
HOLDS, THINS, SIMPLER, BUSIER, FILLS_IN = 0.17, 0.38, 0.55, 0.72, 0.85
TIMEKEEPERS = ("hat", "ride", "shaker", "tambourine", "maraca")  # keep the pulse, not the accents


def pattern_at(
    patterns: Sequence[str], intensity: float, beats: int, choice: float, is_pad: bool = False
) -> str:
    """`choice`, from 0 to 1, picks among those that suit the intensity. A pad is never restruck."""
    ranked = sorted(patterns, key=strokes_a_beat)
    half = (len(ranked) + 1) // 2
    fitting = ranked[:half] if intensity < SIMPLER else ranked
    fitting = ranked[-half:] if intensity > BUSIER else fitting
    pattern = fitting[int(choice * len(fitting))]
    if intensity < HOLDS:
        return held(pattern, beats)
    if intensity < THINS:
        thin = thinned(pattern, beats)
        # With less than a stroke a bar, some chords would not sound at all.
        return thin if strokes_a_beat(thin) * beats > 1 else held(pattern, beats)
    if intensity > FILLS_IN and not is_pad and strokes_a_beat(pattern) <= 1:
        return filled_in(pattern, beats)
    if intensity > FILLS_IN and set(pattern) <= set(ARPEGGIO + " "):
        # A broken chord is busy already, so it opens with the whole chord.
        return "x" + pattern[1:]
    return pattern


def groove_at(groove: dict[str, str], intensity: float, beats: int) -> dict[str, str]:
    lines = dict(groove)
    if intensity > FILLS_IN:
        for drum in lines.keys() & TIMEKEEPERS:
            if strokes_a_beat(lines[drum]) <= 1:
                lines[drum] = " ".join(b + "o" * (len(b) == 1) for b in beats_of(lines[drum]))
        if "kick" in lines and "snare" in lines:
            lines.setdefault("crash", " ".join("x" + "." * (2 * beats - 1)))
    if intensity > BUSIER:
        return lines
    if len(lines) > 1:
        lines.pop("crash", None)
    if intensity < SIMPLER:
        if "open" in lines:
            lines.setdefault("hat", lines.pop("open"))
        lines = {drum: line.replace("?", ".") for drum, line in lines.items()}
    if intensity < THINS:
        lines = {drum: _quieter(drum, line, beats) for drum, line in lines.items()}
        if "snare" in lines and "kick" in lines:
            lines.setdefault("rim", lines.pop("snare"))
    sounding = {drum: line for drum, line in lines.items() if strokes_a_beat(line)} or groove
    if intensity < HOLDS:
        drum = next((drum for drum in sounding if drum in TIMEKEEPERS), next(iter(sounding)))
        line = sounding[drum]
        return {drum: thinned(line, beats, ".") if strokes_a_beat(line) > 1 else line}
    return sounding


def _quieter(drum: str, line: str, beats: int) -> str:
    """A backbeat stays, since half of one is another rhythm."""
    if drum not in TIMEKEEPERS and set(line) & set("xX"):
        line = line.replace("o", ".")
    is_busy = strokes_a_beat(line) > (1 if drum in TIMEKEEPERS else 0.5)
    return thinned(line, beats, ".") if is_busy else line


def strokes_a_beat(pattern: str) -> float:
    return sum(symbol not in " |.-" for symbol in pattern) / len(beats_of(pattern))


def held(pattern: str, beats: int) -> str:
    """One chord or one root in each bar."""
    symbol = "x" if set(pattern) & set(ARPEGGIO + CHORD_STROKES) else "1"
    return " ".join(symbol + "-" * (beats - 1))


def thinned(pattern: str, beats: int, gap: str = "-") -> str:
    """Without the strokes on its weakest places, or every second one if all are as weak."""
    loop = [list(beat) for beat in _whole_bars(pattern, beats)]
    weakness = {
        (beat, place): _weakness(beat % beats, place / len(symbols), beats)
        for beat, symbols in enumerate(loop)
        for place, symbol in enumerate(symbols)
        if symbol not in ".-"
    }
    weakest = max(weakness.values(), default=0)
    dropped = [stroke for stroke in weakness if weakness[stroke] == weakest]
    if len(dropped) == len(weakness):
        dropped = dropped[1::2] if weakest else []
    written = [loop[beat][place] for beat, place in weakness]
    for beat, place in dropped:
        loop[beat][place] = gap
    if set(written) <= set(ARPEGGIO):  # it keeps its shape, at a slower pace
        kept = [stroke for stroke in weakness if stroke not in dropped]
        for (beat, place), symbol in zip(kept, written, strict=False):
            loop[beat][place] = symbol
    return " ".join(map("".join, loop))


def filled_in(pattern: str, beats: int) -> str:
    """Notes that were held over a beat are struck again. With none, its last beat is split."""
    loop, last = _whole_bars(pattern, beats), "."
    if loop[0] == "1":  # a bass line fills its rests too
        loop = [beat if beat != "." else "-" for beat in loop]
    filled = []
    for beat in loop:
        filled.append(last if beat == "-" else beat)
        last = (last + beat.replace("-", ""))[-1]
    if filled == loop and len(loop[-1]) == 1 and loop[-1] != ".":
        filled[-1] = loop[-1] * 2
    return " ".join(filled)


def _whole_bars(pattern: str, beats: int) -> list[str]:
    loop = beats_of(pattern)
    return loop * max(1, beats // len(loop))


def _weakness(beat: int, fraction: float, beats: int) -> int:
    """0 for the first beat of a bar, and 4 for a sixteenth."""
    if fraction:
        return 3 if fraction in (1 / 2, 2 / 3) else 4
    return 0 if beat == 0 else 1 if 2 * beat == beats else 2
