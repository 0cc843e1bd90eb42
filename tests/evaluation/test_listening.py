import contextlib
import io
import json
import re

import numpy as np
import pyloudnorm
import pytest
import soundfile
from browsing import serious_faults

from melody_hf.cli import main
from melody_hf.evaluation.listening.pairs import find_pairs, playable
from melody_hf.evaluation.listening.report import outcome
from melody_hf.evaluation.listening.votes import QUESTIONS, Vote, VoteFile, trials

BYTES = "async audio => [...new Uint8Array(await (await fetch(audio.src)).arrayBuffer())]"
PLAYING = "[...document.querySelectorAll('audio')].map(audio => !audio.paused)"


def vote_on(pair, winner="A", listener="ann"):
    return Vote(listener, pair.name, pair.digest, "A", dict.fromkeys(QUESTIONS, winner))


@pytest.mark.parametrize("has_spike", [False, True])
def test_a_pair_plays_at_one_loudness_length_and_format(systems, has_spike):
    if has_spike:  # at the usual loudness it would clip
        samples, rate = soundfile.read(systems[0] / "secret-0.wav")
        samples[1000] = 0.9
        soundfile.write(systems[0] / "secret-0.wav", samples, rate)
    rate, clips = playable(find_pairs(*systems)[0].paths)
    assert (rate, clips[0].shape, clips[1].shape) == (32000, (48000, 2), (48000, 2))
    first, second = (pyloudnorm.Meter(rate).integrated_loudness(clip / 32768) for clip in clips)
    assert first == pytest.approx(second, abs=0.1)
    assert first < -26 if has_spike else first == pytest.approx(-23, abs=0.1)


def test_mismatched_folders_are_refused(systems, caplog):
    (systems[1] / "secret-1.txt").write_text("another prompt")
    with pytest.raises(ValueError, match="'secret-1' has a different caption"):
        find_pairs(*systems)
    for folder in systems:
        (folder / "secret-1.txt").unlink()
    with pytest.raises(ValueError, match="'secret-1' has no caption"):
        find_pairs(*systems)
    (systems[1] / "secret-1.txt").write_text("a prompt")
    (systems[1] / "secret-2.flac").write_text("no audio")
    with pytest.raises(ValueError, match="Too few usable clips"):
        find_pairs(*systems)
    assert "secret-2.flac" in caplog.text
    (systems[1] / "secret-2.flac").unlink()
    with pytest.raises(ValueError, match=r"'secret-2' is only in .*secret-low"):
        find_pairs(*systems)


def test_each_listener_has_their_own_balanced_order():
    pairs = list(range(20))
    own = trials(pairs, "ann")
    assert own == trials(pairs, "ann") != trials(pairs, "bob")
    assert sorted(trial.pair for trial in own) == pairs
    assert sum(trial.order == "AB" for trial in own) == 10


def test_votes_survive_a_torn_write_and_count_once(systems, tmp_path):
    pairs, path = find_pairs(*systems), tmp_path / "votes.jsonl"
    VoteFile(path, pairs).add(vote_on(pairs[0]))
    path.write_bytes(path.read_bytes() + path.read_bytes()[:40])
    restarted = VoteFile(path, pairs)
    restarted.add(vote_on(pairs[0], "B"))
    restarted.add(vote_on(pairs[1], "tie"))
    assert VoteFile(path, pairs).votes == [vote_on(pairs[0]), vote_on(pairs[1], "tie")]


def test_other_votes_and_other_files_are_refused(systems, tmp_path):
    pairs, path = find_pairs(*systems), tmp_path / "votes.jsonl"
    VoteFile(path, pairs).add(vote_on(pairs[0]))
    with pytest.raises(ValueError, match="in the same order"):
        VoteFile(path, find_pairs(*reversed(systems)))
    for content, message in [
        ('{"format_version": 2}', "Upgrade"),
        ("my notes", "not a vote"),
        ("[1]", "not a vote"),
    ]:
        path.write_text(content)
        with pytest.raises(ValueError, match=message):
            VoteFile(path, pairs)


def test_a_tie_is_a_win_for_both_and_the_pair_is_the_unit():
    def votes(winners, listeners=1):
        cast = [
            (str(n), str(pair), winner)
            for n in range(listeners)
            for pair, winner in enumerate(winners)
        ]
        return [
            Vote(listener, pair, "", "A", {"quality": winner}) for listener, pair, winner in cast
        ]

    assert outcome(votes(["A", "A", "B", "tie"]), "quality").proportion == 3 / 5
    for listeners in (1, 7):
        assert outcome(votes(["A"] * 6 + ["tie"], listeners), "quality").p_value == pytest.approx(
            2 / 2**6
        )
    assert outcome(votes(["tie"] * 4), "quality")[1:] == (0.5, 1.0)


@pytest.mark.slow
def test_votes_cast_in_a_browser_reach_the_report_across_a_restart(
    systems, tmp_path, page, capsys, monkeypatch
):
    monkeypatch.setenv("GRADIO_ANALYTICS_ENABLED", "False")
    monkeypatch.setenv("GRADIO_TEMP_DIR", str(tmp_path / "served"))
    from playwright.sync_api import expect

    from melody_hf.evaluation.listening.app import serve

    path, addresses = tmp_path / "votes.jsonl", []
    page.on("request", lambda request: addresses.append(request.url))
    expect.set_options(timeout=30_000)

    @contextlib.contextmanager
    def server(port=None):
        pairs = find_pairs(*systems)
        app = serve(pairs, VoteFile(path, pairs), "127.0.0.1", port)
        try:
            yield app
            assert "secret" not in page.content()
        finally:
            app.close()

    def answer(number):
        """By what the players hold: the low tone is the better music, the high one cleaner."""
        expect(page.get_by_text(f"Pair {number} of 4")).to_be_visible()
        expect(page.locator("#prompt")).to_have_text(re.compile(r"<b>tone</b> \*\d\*"))
        offset, pitches = 20 * int(page.locator("#prompt").inner_text()[-2]), []
        for player in page.locator("audio").all():
            samples, rate = soundfile.read(io.BytesIO(bytes(player.evaluate(BYTES))))
            pitches.append(round(np.abs(np.fft.rfft(samples[:, 0])).argmax() * rate / len(samples)))
        assert sorted(pitches) == [300 + offset, 2000 + offset]
        assert page.evaluate(PLAYING) == [False, False]
        choices = [f"Clip {np.argmin(pitches) + 1}", f"Clip {np.argmax(pitches) + 1}", "Tie"]
        for question, choice in zip(QUESTIONS, choices, strict=True):
            page.locator(f"#{question}").get_by_label(choice).check()
        for player in page.locator("audio").all():
            player.evaluate("audio => { audio.loop = true; return audio.play() }")
        page.wait_for_function(f"{PLAYING}.join() === 'false,true'")

    vote = page.get_by_role("button", name="Vote")
    with server() as app:
        page.goto(app.local_url)
        page.get_by_label("Your name").fill("Ann")
        page.get_by_label("Your name").press("Enter")
        vote.click()
        expect(page.get_by_text("Answer all three questions.")).to_be_visible()
        for scheme in ("light", "dark"):
            page.emulate_media(color_scheme=scheme)
            assert not serious_faults(page, "main")
        answer(1)
        vote.dblclick()
        answer(2)
        port = app.server_port
    vote.click()
    expect(page.get_by_text("Your vote is kept here")).to_be_visible()
    assert page.evaluate(PLAYING) == [False, False]
    with server(port):
        expect(page.get_by_text("Pair 3 of 4, for Ann")).to_be_visible()
        page.reload()
        answer(3)
        vote.press("Enter")
        expect(page.get_by_text("Pair 4 of 4")).to_be_visible()
        page.get_by_role("button", name="Change listener").click()
        page.get_by_label("Your name").fill(" ann ")
        page.get_by_role("button", name="Start").click()
        answer(4)
        vote.click()
        expect(page.get_by_text("That was the last pair.")).to_be_visible()

    assert not [address for address in addresses if "secret" in address]
    assert sorted(json.loads(line)["first"] for line in path.read_text().splitlines()) == [
        "A",
        "A",
        "B",
        "B",
    ]
    assert main(["listen", *map(str, systems), "--votes", str(path), "--report"]) == 0
    report = re.sub(r"[ |]+", " ", capsys.readouterr().out)
    assert "Comparisons: 4. Listeners: 1." in report
    assert "Musicality 4 0 0 1.000 0.000 0.125" in report
    assert "Quality 0 4 0 0.000 1.000 0.125" in report
    assert "Text correlation 0 0 4 0.500 0.500 1" in report
