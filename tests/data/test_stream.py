import hashlib
import json
import os
import shutil
import subprocess
import sys
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import unquote, urlparse

import datasets
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from melody_hf.data import PreparedDataset, open_dataset, preparation, prepare

COMMIT = "1" * 40


@pytest.fixture
def parquet(music, record):
    """Rows with bytes, with only a path, and with damaged bytes, as `datasets` writes them."""
    audio = [
        {"bytes": record("a.flac").read_bytes(), "path": "a.flac"},
        {"bytes": None, "path": record("b.wav", seconds=1).name},
        {"bytes": b"damaged", "path": None},
        {"bytes": record("d.ogg", seconds=2).read_bytes(), "path": None},
    ]
    genre = datasets.ClassLabel(names=["folk", "jazz"])
    features = datasets.Features(sound=datasets.Audio(), text=datasets.Value("string"), genre=genre)
    table = pa.table(
        {"sound": audio, "text": ["One", None, "Three", "Four"], "genre": [1, 0, 0, -1]}
    )
    pq.write_table(table.cast(features.arrow_schema), music / "train-0.parquet")
    return music / "train-0.parquet"


@pytest.fixture
def hub(music):
    """A stand-in Hub on loopback that serves the `music` folder as the data set me/music, and its
    folders `plain` and `ready` as me/plain and me/ready.
    """

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            path = unquote(urlparse(self.path).path)
            inner = next((name for name in ("plain", "ready") if f"me/{name}" in path), "")
            repo, folder = f"me/{inner or 'music'}", music / inner
            files = {file.name: file.read_bytes() for file in folder.glob("*.*")}
            listing = [
                {"type": "file", "path": name, "size": len(data), "oid": COMMIT}
                for name, data in files.items()
            ]
            info = {
                "id": repo,
                "sha": COMMIT,
                "siblings": [{"rfilename": name} for name in files],
            }
            body = None
            if f"/{repo}/resolve/" in path:
                body = files.get(path.rpartition("/")[2])
            elif path.endswith((f"/tree/{COMMIT}", "/tree/main")):
                body = json.dumps(listing).encode()
            elif "/paths-info/" in path:
                asked = unquote(self.rfile.read(int(self.headers["Content-Length"])).decode())
                body = json.dumps([entry for entry in listing if entry["path"] in asked]).encode()
            elif path.startswith(f"/api/datasets/{repo}") and "/tree/" not in path:
                body = json.dumps(info).encode()
            self.answer(body, path)

        def answer(self, body, path):
            status, headers = (
                200,
                {"X-Repo-Commit": COMMIT, "ETag": hashlib.sha1(path.encode()).hexdigest()},
            )
            if body is None:
                status, body, headers["X-Error-Code"] = 404, b"", "EntryNotFound"
            elif span := self.headers["Range"]:
                first, last = span.removeprefix("bytes=").split("-")
                status, body = 206, body[int(first) : int(last) + 1]
            self.send_response(status)
            for name, value in (headers | {"Content-Length": len(body)}).items():
                self.send_header(name, value)
            self.end_headers()
            self.wfile.write(b"" if self.command == "HEAD" else body)

        do_HEAD = do_POST = do_GET

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


def test_parquet(parquet, tmp_path):
    assert prepare(parquet, tmp_path / "out").skipped == {"000000002": "unreadable"}
    dataset = open_dataset(parquet.parent, tmp_path / "out")
    assert dataset.lengths.tolist() == [12000, 24000, 48000]
    assert [dataset.texts(index) for index in range(3)] == [["One", "jazz"], ["folk"], ["Four"]]


def test_a_bad_number_costs_a_row_only_its_beat(record, tmp_path, caplog):
    rows = {"audio": [record("a.wav").read_bytes()], "caption": ["One"], "bpm": [9000]}
    pq.write_table(pa.table(rows), tmp_path / "a.parquet")
    assert open_dataset(tmp_path / "a.parquet", tmp_path / "out").texts(0) == ["One"]
    assert "bpm is 9000" in caplog.text


def test_tables_beside_the_music_are_not_taken_for_it(music, record, tmp_path):
    record("a.wav")
    pq.write_table(
        pa.table({"file_name": ["a.wav"], "caption": ["One"]}), music / "metadata.parquet"
    )
    pq.write_table(pa.table({"plays": [3]}), music / "statistics.parquet")
    assert open_dataset(music, tmp_path / "out").texts(0) == ["One"]


def test_a_stream_goes_on_where_it_stopped(parquet, tmp_path, monkeypatch):
    def interrupt_in_last_row(samples, start, labels):
        if len(samples) == 48000:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(preparation, "clip_beat", interrupt_in_last_row)
        prepare(parquet, tmp_path / "out")
    report = prepare(parquet, tmp_path / "out")
    assert (report.reused, report.recordings) == (2, 3)


def test_decoded_arrays_and_tables_without_audio(tmp_path):
    audio = [{"array": np.sin(np.arange(8000)), "sampling_rate": 16000}]
    pq.write_table(pa.table({"audio": audio}), tmp_path / "a.parquet")
    assert open_dataset(tmp_path / "a.parquet", tmp_path / "out").lengths.tolist() == [12000]
    pq.write_table(pa.table({"caption": ["One"]}), tmp_path / "b.parquet")
    with pytest.raises(ValueError, match="no audio column, only caption"):
        prepare(tmp_path / "b.parquet", tmp_path / "other")


def test_streamed_plain_prepared_and_unknown_data_sets_of_the_hub(parquet, record, hub, tmp_path):
    """In one new process, because the libraries read their endpoint when they are imported."""
    record("plain/a.wav").with_name("metadata.csv").write_text("file_name,caption\na.wav,Two")
    shutil.copy(parquet, parquet.with_name("train-1.parquet"))
    prepare(parquet.parent, parquet.with_name("ready"))
    script = (
        "import sys, datasets.config; from melody_hf.cli import main;"
        # Other hosts.
        "datasets.config.USE_PARQUET_EXPORT = datasets.config.HF_UPDATE_DOWNLOAD_COUNTS = False;"
        "from melody_hf.data import open_dataset; ready = open_dataset('me/ready', 'unused');"
        "print(ready.folder, ready.texts(4), len(ready.audio(2)));"
        "print([main(['prepare', f'me/{name}', '-o', f'{name}-out']) for name in sys.argv[1:]])"
    )
    environment = {name: value for name, value in os.environ.items() if not name.startswith("HF_")}
    environment |= {
        "HF_ENDPOINT": hub,
        "HF_HOME": str(tmp_path / "home"),
        "HF_HUB_DISABLE_TELEMETRY": "1",
        "USE_TORCH": "0",
    }
    command = [sys.executable, "-c", script, "music", "plain", "typo", "ready"]
    run = subprocess.run(
        command, cwd=tmp_path, env=environment, capture_output=True, text=True, timeout=120
    )
    assert run.stdout.endswith("[0, 0, 1, 1]\n"), run.stderr
    assert run.stdout.startswith(f"hf://datasets/me/ready@{COMMIT} ['folk'] 48000")
    assert "me/ready is already prepared" in run.stderr
    assert PreparedDataset(tmp_path / "music-out").recording(2) == "000000004/a.flac"
    assert PreparedDataset(tmp_path / "music-out").texts(0) == ["One", "jazz"]
    assert not [*(tmp_path / "home").rglob("*.parquet"), *(tmp_path / "home").rglob("*.arrow")]
    assert PreparedDataset(tmp_path / "plain-out").texts(0) == ["Two"]
    assert "me/typo is no folder here" in run.stderr
