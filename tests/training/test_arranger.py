"""The arranger's stage."""

import pytest

from melody_hf import MeLoDyPipeline
from melody_hf.music.plan import Plan, Section
from melody_hf.music.score import Score, Staff
from melody_hf.planning.arranging import write_score
from melody_hf.training.stage import NothingToLearnError
from melody_hf.training.stages.arranger import ArrangerStage

pytestmark = pytest.mark.filterwarnings("ignore:Untrained")

ROOTS = {"C": 36, "F": 41, "G": 43, "D": 38, "A": 45}
TUBA = {"bass": ["tuba"]}


def plan_of(chords):
    return Plan(120, "C major", "4/4", [Section("verse", 2, " | ".join(chords), "", TUBA)])


@pytest.fixture(scope="module")
def midi_folder(tmp_path_factory):
    """A tuba that plays the root on the first beat, and the fifth on the last."""
    folder = tmp_path_factory.mktemp("midi")
    for chords in ("CF", "CG", "GC"):
        notes = [
            (2 * bar + start, 0.475, ROOTS[chord] + step, 90)
            for bar, chord in enumerate(chords)
            for start, step in ((0, 0), (1.5, 7))
        ]
        Score([Staff("tuba", "bass", notes)], plan_of(chords)).save(folder / f"{chords}.mid")
    return folder


def train(workshop_class, stage, data, output, steps, *flags):
    places = f"--train_data_dir={data}", f"--output_dir={output}", f"--max_train_steps={steps}"
    workshop_class.run(stage, *places, "--mixed_precision=no", *flags)


def test_it_learns_a_figure_from_midi_files_and_plays_it_over_new_chords(
    workshop_class, midi_folder, tmp_path
):
    flags = "--preset=tiny", "--learning_rate=2e-2", "--lr_scheduler=linear"
    train(workshop_class, ArrangerStage, midi_folder, tmp_path, 120, *flags)
    arranger = MeLoDyPipeline.from_pretrained(tmp_path).arranger
    (staff,) = write_score(arranger, plan_of("DA"), [None], seed=0).staves
    played = [(note.start, note.pitch % 12) for note in staff.notes]
    assert played == [(0, 2), (1.5, 9), (2, 9), (3.5, 4)]


def test_it_is_refused_for_an_lm_that_reads_no_notes(workshop_class, midi_folder, tmp_path):
    start = "--pretrained_model_name_or_path=melody-small"
    with pytest.raises(NothingToLearnError, match="LM reads no notes"):
        train(workshop_class, ArrangerStage, midi_folder, tmp_path, 1, start)
