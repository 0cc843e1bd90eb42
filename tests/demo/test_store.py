"""Where takes are kept, for how long, and by Windows' rule that an open file stays as it is."""

import contextlib
import json
import os
import shutil
import stat
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import gradio as gr
import numpy as np
import platformdirs
import psutil
import pytest
import soundfile
from visitor import Visitor

from melody_hf.cli import build_parser, main
from melody_hf.cli.demo import takes_folder
from melody_hf.demo import limits
from melody_hf.demo.server import serving
from melody_hf.demo.takes import Unfinished

LONG_AGO = time.time() - 3600 * limits.TAKE_HOURS - 60
SHORT = {"prompt": "harp", "seconds": 1}


@pytest.fixture
def data_folder(tmp_path, monkeypatch):
    """Stands in for the user's."""
    monkeypatch.delenv("MELODY_TAKES", raising=False)
    monkeypatch.setattr(platformdirs, "user_data_path", lambda name, **_: tmp_path / name)
    return tmp_path / "melody-hf"


def test_the_command_keeps_takes_for_next_time(pipe, data_folder, monkeypatch, capsys):
    made = {}

    def visit(page):
        visitor = Visitor(page.local_url)
        if made:
            assert np.array_equal(visitor.samples(made["take"]), made["samples"])
            made["edit"] = visitor.make(verb="extend", source=made["take"], seconds=1)
        else:
            made["take"] = visitor.make(**SHORT)
            made["samples"] = visitor.samples(made["take"])

    monkeypatch.setattr(gr.Blocks, "block_thread", visit)
    monkeypatch.setattr("signal.signal", lambda *_: None)
    assert [main(["demo", "--model", str(pipe.folder)]) for _ in range(2)] == [0, 0]
    folder = data_folder / "takes"
    assert str(folder) in capsys.readouterr().out
    assert {path.name for path in folder.iterdir()} == {made["take"], made["edit"]}
    assert sys.platform == "win32" or stat.S_IMODE(folder.stat().st_mode) == 0o700


@pytest.mark.parametrize(
    ("flags", "variables", "kept_in"),
    [
        ("", {}, "melody-hf/takes"),
        ("--host ::1", {"GRADIO_SERVER_NAME": "0.0.0.0"}, "melody-hf/takes"),
        ("--host localhost", {"GRADIO_SHARE": "False"}, "melody-hf/takes"),
        ("--host 0.0.0.0", {}, None),
        ("--host music.example", {}, None),
        ("", {"GRADIO_SERVER_NAME": "0.0.0.0"}, None),
        ("", {"GRADIO_SHARE": "True"}, None),
        ("", {"GRADIO_ROOT_PATH": "/music"}, None),
        ("", {"SPACE_ID": "me/demo"}, None),
        ("--expire", {"MELODY_TAKES": "mine"}, None),
        ("--host 0.0.0.0", {"MELODY_TAKES": "mine"}, "mine"),
        ("--takes named", {"MELODY_TAKES": "mine"}, "named"),
    ],
)
def test_strangers_takes_expire_unless_a_folder_is_named(
    data_folder, tmp_path, monkeypatch, flags, variables, kept_in
):
    monkeypatch.chdir(tmp_path)
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    folder = takes_folder(build_parser().parse_args(["demo", *flags.split()]))
    assert folder == (kept_in and tmp_path.resolve() / kept_in)


@contextlib.contextmanager
def another_demo(pipe, takes):
    """As in a process of its own: not inside the temporary folder of this process's last demo."""
    with pytest.MonkeyPatch.context() as patch:
        patch.delenv("GRADIO_TEMP_DIR", raising=False)
        with serving(pipe, takes=takes) as page:
            yield page


def test_two_demos_share_a_folder_and_delete_nothing(pipe, tmp_path, monkeypatch, gate):
    monkeypatch.setattr(limits, "DISK_MEGABYTES", 0)
    monkeypatch.setattr(limits, "TAKE_HOURS", 0.5)
    (killed := tmp_path / ".partial-0").mkdir()
    os.utime(killed, (LONG_AGO, LONG_AGO))
    with another_demo(pipe, tmp_path) as first, ThreadPoolExecutor() as pool:
        one = Visitor(first.local_url)
        making = pool.submit(one.finish, take := one.order(**SHORT))
        until(lambda: one.facts(take)["frames"])
        with another_demo(pipe, tmp_path) as second:  # it starts and stops during the work
            gate.set()
            assert making.result()["state"] == "done"
            os.utime(tmp_path / take, (LONG_AGO, LONG_AGO))
            stranger = Visitor(second.local_url)
            other = stranger.make(**SHORT)
            assert (one.own_takes(), stranger.own_takes()) == ([take], [other])
        assert one.samples(take).any()
    assert {path.name for path in tmp_path.iterdir()} == {take, other}


@pytest.mark.parametrize("content", ['{"version": 2}', '{"version": 1, "fra', "[]"])
def test_a_newer_or_damaged_take_is_refused_and_left_alone(visitor, scratch, content):
    take = visitor.make(**SHORT)
    path = scratch / "takes" / take / "take.json"
    assert json.loads(path.read_bytes())["version"] == 1
    path.write_text(content)
    assert "damaged, or a newer" in visitor.facts(take)["error"]
    with pytest.raises(ValueError, match="damaged, or a newer"):
        visitor.order(take, **SHORT)
    assert (path.read_text(), visitor.own_takes()) == (content, [])


def test_a_full_disk_is_named_and_leaves_no_half_take(visitor, scratch, full_disk, caplog):
    caplog.set_level("CRITICAL")
    kept = visitor.make(**SHORT)
    content, before = visitor.download(kept), set((scratch / "takes").iterdir())
    with full_disk(250_000):  # its early sound fits, and its WAV does not
        with pytest.raises(ValueError, match="may be full"):
            visitor.make(**SHORT)
        with pytest.raises(ValueError, match="may be full"):
            visitor.upload(content)
    assert set((scratch / "takes").iterdir()) == before


@pytest.fixture
def scratch(planned_url):
    return Path(os.environ["GRADIO_TEMP_DIR"]).parent


def test_expiring_takes_stay_under_the_cap_with_what_was_used_last(visitor, scratch, monkeypatch):
    monkeypatch.setattr(limits, "DISK_MEGABYTES", 1.2)  # three takes
    first, second = (visitor.make(**SHORT) for _ in range(2))
    for _ in range(3):
        visitor.download(first)
        visitor.make(**SHORT)
    assert sum(path.stat().st_size for path in scratch.rglob("*") if path.is_file()) < 1.2e6
    assert (visitor.facts(first)["state"], visitor.facts(second)) == ("done", None)
    os.utime(scratch / "takes" / first, (LONG_AGO, LONG_AGO))
    monkeypatch.setattr(limits, "DISK_MEGABYTES", 100)
    visitor.make(**SHORT)
    assert visitor.facts(first) is None


def test_a_take_that_is_removed_while_it_is_made_stops(visitor, scratch, gate, monkeypatch):
    shares, report = [], Unfinished.set_progress
    monkeypatch.setattr(
        Unfinished, "set_progress", lambda *own: shares.append(report(*own) or own[1])
    )
    with ThreadPoolExecutor() as pool:
        making = pool.submit(visitor.finish, take := visitor.order(prompt="harp", seconds=180))
        until(lambda: visitor.facts(take)["frames"])
        visitor.remove(take)
        gate.set()
        assert making.result() is None
    assert 0 < max(shares) < 0.2
    assert {path.name for path in scratch.iterdir()} == {"gradio", "takes"}


def test_eight_visitors_cancel_and_meet_a_restart_and_lose_no_finished_take(pipe, tmp_path):
    with another_demo(pipe, tmp_path) as page, ThreadPoolExecutor(8) as pool:
        visitors = [Visitor(page.local_url) for _ in range(8)]
        lengths = [1, 1, 180, 180] * 2
        takes = [
            visitor.order(prompt="harp", seconds=lengths[n], seed=n)
            for n, visitor in enumerate(visitors)
        ]
        making = [pool.submit(visitors[n].finish, takes[n]) for n in range(4)]
        for number in (2, 3, 6, 7):
            visitors[number].remove(takes[number])
        assert [bool(each.result()) for each in making] == [True, True, False, False]
        heard = [visitors[number].download(takes[number]) for number in (0, 1)]
    with another_demo(pipe, tmp_path) as page:  # two were still waiting, and are sent again
        back = Visitor(page.local_url)
        assert [back.download(take) for take in takes[:2]] == heard
        for number in (4, 5):
            back.make(take=takes[number], **SHORT, seed=number)
    assert {path.name for path in tmp_path.iterdir()} == {takes[n] for n in (0, 1, 4, 5)}


def until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


@pytest.fixture
def windows_faults(monkeypatch):
    """Each file that was moved or deleted while open, or replaced, since a reader may have it."""
    faults = []

    def watch(module, name):
        original = getattr(module, name)

        def watched(path, *others, **how):
            if "dir_fd" not in how:  # those are rmtree's
                opened = (Path(file.path) for file in psutil.Process().open_files())
                faults.extend(file for file in opened if file.is_relative_to(path))
                faults.extend(each for each in others if Path(str(each)).is_file())
            return original(path, *others, **how)

        monkeypatch.setattr(module, name, watched)

    for module, name in [(os, "replace"), (os, "rename"), (os, "unlink"), (shutil, "rmtree")]:
        watch(module, name)
    return faults


def test_nothing_is_replaced_or_deleted_while_it_is_polled_or_sent(
    visitor, scratch, windows_faults
):
    with ThreadPoolExecutor() as pool:
        making = pool.submit(visitor.finish, take := visitor.order(prompt="harp", seconds=4))
        while not making.done():
            visitor.facts(take)
            visitor.piece(take, 0)
    assert visitor.download(take, "flac")
    until(lambda: {path.name for path in scratch.iterdir()} == {"gradio", "takes"})
    assert windows_faults == []


@pytest.mark.parametrize("use", ["piece", "download", "edit"])
def test_a_take_is_not_deleted_while_it_is_read(visitor, scratch, windows_faults, monkeypatch, use):
    take = visitor.make(**SHORT)
    content = (scratch / "takes" / take / "mix.wav").read_bytes()
    is_open, may_go_on = threading.Event(), threading.Event()

    def held(original):
        def read(*given, **how):
            if not is_open.is_set():
                with (scratch / "takes" / take / "mix.wav").open("rb"):
                    is_open.set()
                    may_go_on.wait(60)
            return original(*given, **how)

        return read

    monkeypatch.setattr(soundfile, "SoundFile", held(soundfile.SoundFile))
    uses = {
        "piece": lambda: visitor.piece(take, 0),
        "download": lambda: visitor.download(take, "flac"),
        "edit": lambda: visitor.order(verb="vary", source=take, strength=0.5),
    }
    with ThreadPoolExecutor() as pool, contextlib.ExitStack() as stack:
        stack.callback(may_go_on.set)
        using = pool.submit(uses[use])
        assert is_open.wait(60)
        with pytest.raises(ValueError, match="in use"):
            visitor.remove(take)
        monkeypatch.setattr(limits, "DISK_MEGABYTES", 0)
        if use == "edit":  # each tidies; an order would wait for this one's check
            visitor.upload(content)
        else:
            visitor.finish(visitor.order(**SHORT))
        assert visitor.facts(take)["state"] == "done"
    assert using.result() is not None
    visitor.remove(take)
    assert (visitor.facts(take), windows_faults) == (None, [])
