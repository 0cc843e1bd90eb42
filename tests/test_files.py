import os
import subprocess
import sys

import pytest

from melody_hf.files import check_replaceable, check_writable, note_written, replacing


def test_a_derived_name_replaces_only_what_we_wrote_there_and_nobody_changed(tmp_path):
    ours, copy = tmp_path / "a-0.wav", tmp_path / "a-1.wav"
    check_replaceable(ours)
    ours.write_bytes(b"take")
    note_written(ours)
    check_replaceable(ours)
    copy.write_bytes(b"take")
    ours.write_bytes(b"edit")
    for path in (ours, copy):
        with pytest.raises(FileExistsError, match=path.name):
            check_replaceable(path)


def test_the_next_write_deletes_the_draft_that_a_killed_one_left(tmp_path):
    def write(name, ending):
        code = (
            "import os; from melody_hf.files import replacing\n"
            f"with replacing({str(tmp_path / name)!r}) as draft: draft.write_text('a'); {ending}"
        )
        subprocess.run([sys.executable, "-c", code])
        return sorted(path.suffix for path in tmp_path.glob(".*.partial*"))

    assert write("a.wav", "os._exit(9)") == [".wav"]
    assert write("b.mid", "os._exit(9)") == [".mid", ".wav"]
    assert write("a.wav", "pass") == [".mid"]  # whose writer might still be at work


def test_a_file_is_replaced_on_a_disk_that_has_no_permissions(tmp_path, monkeypatch):
    def chmod(*_, **__):
        raise PermissionError(1, "Operation not permitted")

    (path := tmp_path / "a.toml").write_text("old")
    monkeypatch.setattr(os, "chmod", chmod)
    with replacing(path) as draft:
        draft.write_text("new")
    assert path.read_text() == "new"


def test_a_file_that_windows_would_not_replace_is_refused_before_the_work(tmp_path, monkeypatch):
    def rename_an_open_file(*_):
        raise PermissionError(13, "It is being used by another process")

    (path := tmp_path / "a.wav").write_bytes(b"take")
    check_writable(path)
    assert path.read_bytes() == b"take"
    monkeypatch.setattr(os, "rename", rename_an_open_file)
    with pytest.raises(PermissionError, match="Close any program"):
        check_writable(path)
