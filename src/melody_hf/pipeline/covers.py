"""`vary` with a prompt: a recording's tune and chords, arranged in the prompt's style."""

from melody_hf.audio.read import Audio
from melody_hf.notices import warn
from melody_hf.pipeline.edits import Edit, EditInput, render_variations, to_vary
from melody_hf.pipeline.following import cover_score
from melody_hf.pipeline.formats import Format, converted
from melody_hf.pipeline.lead_sheets import lead_sheet
from melody_hf.pipeline.results import Result
from melody_hf.pipeline.scoring import band_of, performance_of
from melody_hf.sampling.conditioning import Conditioning
from melody_hf.sampling.session import Session
from melody_hf.sampling.variations import sample_variation

NOT_ARRANGED = "It is played in the prompt's sound, and not arranged anew."


def to_cover(audio: Audio, form: Format) -> EditInput:
    source = to_vary(audio, form)
    try:
        return source._replace(sheet=lead_sheet(audio, needs_beat=False))
    except ValueError as error:
        warn(f"{error} {NOT_ARRANGED}")
        return source


def render_covers(session: Session, edits: list[Edit], strength: float) -> list[Result]:
    """An output with no lead sheet, or with no words for a style, is a plain variation."""
    edit, source = edits[0], edits[0].input  # with a plan, each output is a batch
    if not (source.sheet and edit.cues[0].prompt.texts):
        return render_variations(session, edits, strength)
    score = cover_score(session.models, edit.row, edit.cues, source.sheet)
    if score is None:
        warn(f"The prompt's band has nothing to play in the recording. {NOT_ARRANGED}")
        return render_variations(session, edits, strength)
    cues, _, plan, plans = performance_of(score, edit.cues, source.seconds, False)
    timbre = edit.reference.timbre_for(edit.row) if edit.reference else None
    batch = [Conditioning(cues, plans, timbre=timbre)]
    varied, new = sample_variation(session, batch, source.audio, strength, is_cover=True)
    result = Result(
        row=edit.row,
        audio=converted(varied, source.audio.sample_rate, source.format)[0],
        sample_rate=source.format.sample_rate,
        prompt=cues[-1].prompt,
        new_music=Audio(new[0], session.models.codec.sample_rate),
        bpm=score.plan.bpm,
        plan=plan,
        band=band_of(score),
        source=source.audio.markup,
        score=score,
    )
    return [result]
