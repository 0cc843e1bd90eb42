import json
import math
import shutil

import pytest
import torch

from melody_hf import AngleScheduler, MeLoDyPipeline
from melody_hf.cli import main
from melody_hf.evaluation.captions import load_captions, with_captions
from melody_hf.evaluation.clips import ClipRequest, UnreadClip
from melody_hf.evaluation.generation import generate_clips
from melody_hf.evaluation.listening.pairs import find_pairs
from melody_hf.evaluation.plan import make_plan

MUSICCAPS = """ytid,start_s,end_s,audioset_positive_labels,aspect_list,caption,author_id
-aaaaaaaa.1,30,40,"/m/1,/m/2","['slow', 'harp']","A harp, played
slowly.",4
bbbbbbbbbb2,0,10,/m/3,['fast'],Fast drums.,1
"""


@pytest.fixture
def run(tmp_path, tiny_model, small_ast):
    def evaluate(*flags):
        fixed = [
            "--model",
            tiny_model,
            "--embedder",
            small_ast,
            "--duration",
            2,
            "-o",
            tmp_path / "out",
        ]
        if main(["evaluate", *map(str, [*fixed, *flags])]) == 0:
            results = json.loads((tmp_path / "out" / "results.json").read_text())
            return results, {system["name"]: system["figures"] for system in results["systems"]}
        return None

    return evaluate


def test_a_model_is_measured_at_each_schedule(run, pieces, tmp_path, capsys):
    data = ["--reference", pieces, "--training-data", pieces]
    results, figures = run(
        "--limit",
        4,
        "--clips-per-prompt",
        2,
        "--schedule",
        "linear",
        "uniform",
        "--keep-audio",
        *data,
    )
    assert list(figures) == [
        "reference",
        "linear, 2 steps",
        "uniform, 2 steps",
        "linear - uniform, 2 steps",
    ]
    reference, linear, uniform, difference = figures.values()
    assert {"mcc", "codec_error"} <= reference.keys()
    assert {
        "instruments_top1",
        "genres_top3",
        "genres_pulse",
        "instruments_in_key",
        "diversity",
    } <= linear.keys()
    assert difference["mcc"]["value"] == linear["mcc"]["value"] - uniform["mcc"]["value"] != 0
    assert reference["nearest_training"]["value"] > 0.85 > linear["nearest_training"]["value"]
    # Guidance doubles 2 steps and 50 tokens, and the LM runs once more to choose a tempo.
    assert (linear["dpd_evaluations"]["value"], linear["lm_evaluations"]["value"]) == (4, 101)
    assert (results["format_version"], results["model"], results["embedder"]["name"]) == (
        1,
        "tiny",
        "small-ast",
    )
    assert str(tmp_path.parent) not in json.dumps(results)
    assert "FAD, small-ast" in capsys.readouterr().out
    assert len(find_pairs(tmp_path / "out/audio/linear-2", tmp_path / "out/audio/uniform-2")) == 8


def test_every_schedule_starts_from_the_same_tokens_and_noise(monkeypatch):
    pipe, calls, tokens = MeLoDyPipeline.from_preset("tiny"), [], []
    own, condition = pipe.scheduler, pipe.dpd.condition
    monkeypatch.setattr(
        pipe.dpd,
        "condition",
        lambda given, **named: tokens.append(given) or condition(given, **named),
    )
    pipe.dpd.register_forward_pre_hook(
        lambda _, inputs: calls.append((inputs[0].clone(), float(inputs[1].max())))
    )
    list(generate_clips(pipe, [ClipRequest("harp", 5)], 1, 2, AngleScheduler("uniform")))
    list(generate_clips(pipe, [ClipRequest("harp", 5)], 1, 5, AngleScheduler("linear")))
    assert torch.equal(*tokens) and torch.equal(calls[0][0], calls[2][0])
    assert [calls[1][1], calls[3][1]] == pytest.approx([math.pi / 4, math.pi / 2 - 0.453786])
    assert pipe.scheduler is own


def test_a_folder_is_measured_and_its_page_plays_with_captions_as_text(
    run, systems, tmp_path, caplog, page
):
    folder, caption = systems[0], '<img src=x onerror="document.title=1"> & {{ 1 + 1 }} café'
    (folder / "secret-0.txt").write_text(caption, encoding="utf-8")
    (folder / "broken.wav").write_text("no audio")
    results, figures = run("--audio", folder, "--reference", systems[1])
    assert results["skipped"] == ["broken.wav"] and "broken.wav" in caplog.text
    assert figures["audio"]["mcc"]["count"] == 4 and "speed" not in figures["audio"]
    fad = figures["audio"]["fad"]
    assert fad["interval"][0] < fad["value"] < fad["interval"][1]

    page.set_content((tmp_path / "out" / "report.html").read_text(encoding="utf-8"))
    assert page.locator("h3").first.inner_text() == caption
    assert page.evaluate("[...document.images].map(image => image.naturalWidth)") == [500] * 4
    played = page.locator("audio").first.evaluate(
        "audio => new Promise(done => {"
        " audio.onloadedmetadata = audio.onerror = () => done(audio.duration);"
        "audio.preload = 'auto'; audio.load() })"
    )
    assert played == pytest.approx(1.5, abs=0.15)


def test_bad_input_is_named(run, systems, tmp_path, capsys):
    (few := tmp_path / "few").mkdir()
    shutil.copy(systems[0] / "secret-0.wav", few)
    (tmp_path / "caps.csv").write_text(MUSICCAPS)
    (systems[1] / "secret-3.flac").write_text("no audio")
    for flags, message in [
        (["--reference", tmp_path / "absent"], "There is no folder"),
        (["--reference", few], "Too few usable clips in the reference"),
        (["--reference", systems[1]], "Too few usable clips in the reference: 3"),
        (["--audio", few], "Too few usable clips"),
        (["--audio", systems[0], "--captions", tmp_path / "caps.csv"], "has a caption in"),
        (["--audio", systems[0], "--steps", 5], "generates nothing"),
        (["--captions", tmp_path / "absent.csv"], "There are no captions"),
        (["--steps", 5, 0], "--steps must be"),
    ]:
        assert run(*flags) is None
        assert message in capsys.readouterr().err


@pytest.mark.parametrize(
    ("name", "content", "encoding"),
    [
        ("prompts.txt", "Café jazz\r\n\r\nfast, loud\r\n", "utf-16"),
        ("prompts.csv", "id;Caption\r\n1;Café jazz\r\n;\r\n2;fast, loud\r\n", "utf-8-sig"),
        (
            "prompts.csv",
            "My prompts\r\n\r\nprompt\tid\r\nCafé\xa0jazz\t1\r\nfast, loud\t2\r\n",
            "utf-16",
        ),
        ("prompts.csv", "caption\nCafé jazz\nfast, loud\n", "cp1252"),
        (
            "sheet.csv",
            'Captions\nfile_name,caption\na.wav,Café jazz\nb.wav,"fast, loud"\n',
            "utf-8",
        ),
        ("sheet.csv", 'file_name,caption\na.wav,Café jazz\nb.wav,"fast, loud"\n', "cp1252"),
        (
            "sheet.jsonl",
            '{"file_name": "a", "text": "Café jazz"}\n{"file_name": "b", "text": "fast, loud"}',
            "utf-8",
        ),
    ],
)
def test_captions_come_from_any_manifest(tmp_path, caplog, name, content, encoding):
    (tmp_path / name).write_bytes(content.encode(encoding))
    assert list(load_captions(tmp_path / name).values()) == ["Café jazz", "fast, loud"]
    assert caplog.text.count("read as cp1252") == (encoding == "cp1252")


@pytest.mark.parametrize("column", ["ytid", "YTID"])
def test_musiccaps_captions_find_their_downloads(tmp_path, column):
    (tmp_path / "musiccaps.csv").write_text(MUSICCAPS.replace("ytid", column))
    entries = [
        UnreadClip(name, None, None)
        for name in ("-aaaaaaaa.1.wav", "eval/[bbbbbbbbbb2]-[0-10].flac", "other.wav")
    ]
    captions = [
        entry.caption for entry in with_captions(entries, load_captions(tmp_path / "musiccaps.csv"))
    ]
    assert captions == ["A harp, played slowly.", "Fast drums.", None]


def test_seeds_are_shared_by_the_built_in_prompts_and_not_by_captions(tmp_path):
    requests = make_plan().requests
    assert (len(requests), {take.seed for take in requests}) == (104, {0, 1, 2, 3})
    (tmp_path / "prompts.txt").write_text("\n".join("abcdefgh"))
    whole, part = (
        make_plan(captions=tmp_path / "prompts.txt", clips_per_prompt=2, limit=n).requests
        for n in (None, 3)
    )
    assert len({take.seed for take in whole}) == 16
    assert len(part) == 6 and set(part) < set(whole)
