import contextlib
import html
import re
import shutil
import time
import zipfile
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import urljoin

import httpx
import numpy as np
import pytest
import soundfile
import torch
from gradio_client import Client, handle_file
from gradio_client.exceptions import AppError
from PIL import Image
from songs import BEAT, RATE, song
from tunes import duet

from melody_hf import Plan
from melody_hf.audio.read import load_audio
from melody_hf.demo import limits, radio
from melody_hf.demo.api import FILES
from melody_hf.demo.picture import LEFT, WIDTH
from melody_hf.demo.server import serving
from melody_hf.options import OPTIONS


@pytest.fixture
def connect(url, tmp_path):
    with contextlib.ExitStack() as stack:

        def connect(url=url, download_files=tmp_path):
            # There is no TLS, and loading certificates for each request doubles its time.
            client = Client(
                url,
                verbose=False,
                download_files=download_files,
                analytics_enabled=False,
                ssl_verify=False,
            )
            stack.callback(client.close)
            return client

        yield connect


@pytest.fixture
def clip(tmp_path):
    """Four seconds in stereo, not at the model's rate."""
    tone = 0.2 * np.sin(np.arange(4 * 16000) / 5)
    soundfile.write(tmp_path / "it's mine.wav", np.stack([tone, tone / 2], 1), 16000)
    return tmp_path / "it's mine.wav"


def until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def listen(client, prompt="harp", **options):
    job = client.submit(prompt, **options, api_name="/stream")
    until(lambda: job.outputs() or job.done())
    return job


def test_it_listens_on_loopback_with_a_route_for_each_verb(url, connect):
    assert url.startswith("http://127.0.0.1:")
    routes = connect().view_api(return_format="dict")["named_endpoints"]
    verbs = "generate extend inpaint vary fit accompany layers plan analyze stream steer stop"
    assert set(routes) == {f"/{verb}" for verb in verbs.split()}
    names = {each["parameter_name"] for each in routes["/generate"]["parameters"]}
    only_in_python = r"embeds|generator|output_type|return_dict|callback"
    assert names >= {name for name in OPTIONS if not re.search(only_in_python, name)}
    defaults = [
        each["parameter_default"]
        for route in ("/generate", "/extend", "/inpaint", "/vary")
        for each in routes[route]["parameters"]
    ]
    assert [each for each in defaults if each] == [10, 3, 6, 0.5]


def test_eight_clients_at_once_each_get_their_own_clip(pipe, connect):
    def ask(number):
        return connect().predict(
            f"tune {number}", 1 + number % 2, seed=number, api_name="/generate"
        )

    with ThreadPoolExecutor(8) as pool:
        results = list(pool.map(ask, range(8)))
    for number, (audio, _, python) in enumerate(results):
        options = {"generator": torch.Generator().manual_seed(number), "sample_rate": 24_000}
        expected = pipe(f"tune {number}", 1 + number % 2, channels=1, **options)
        np.testing.assert_allclose(soundfile.read(audio)[0], expected.audios[0, 0], atol=1e-6)
        assert f"'tune {number}'" in python


@pytest.mark.parametrize(
    ("verb", "arguments", "marked"),
    [
        ("generate", {"audio_duration": 2, "bpm": 120, "loop": True, "temperature": 0.5}, None),
        ("extend", {"seconds": 1, "negative_prompt": "drums"}, (0.8, 1)),
        ("inpaint", {"start": 1, "end": 2, "num_inference_steps": 3}, (0.25, 0.5)),
        ("vary", {"strength": 0.3, "guidance_scale": 1}, (0, 1)),
    ],
)
def test_the_python_makes_the_same_clip_and_the_picture_marks_the_change(
    pipe, connect, clip, tmp_path, monkeypatch, verb, arguments, marked
):
    upload = {"reference_audio" if verb == "generate" else "audio": handle_file(clip)}
    prompt = "<b>'); raise SystemExit # \"../../harp\n"
    audio, picture, python = connect().predict(
        prompt=prompt, **upload, **arguments, api_name=f"/{verb}"
    )

    monkeypatch.chdir(tmp_path)
    shutil.copytree(pipe.folder, "tiny")
    exec(python, {})
    assert np.array_equal(soundfile.read(audio)[0], soundfile.read("result.wav")[0])

    red, green, blue = np.asarray(Image.open(picture).convert("RGB"))[40:-60].transpose(2, 0, 1)
    edges = np.flatnonzero(((red < 110) & (green > 170) & (blue > 170)).mean(0) > 0.9)
    assert marked == (
        pytest.approx((edges[[0, -1]] - LEFT) / WIDTH, abs=0.02) if edges.size else None
    )


@pytest.fixture
def scored_url(scored_pipe):
    """For one test, since Gradio's uploads go to the demo that started last."""
    with serving(scored_pipe) as page:
        yield page.local_url


@pytest.mark.slow
def test_every_option_and_verb_gives_what_the_library_does(
    scored_pipe, scored_url, connect, seeded, tmp_path
):
    client = connect(scored_url)

    def same(verb, **options):
        """Returns the route's file."""
        sent = {n: handle_file(x) if n in FILES else x for n, x in options.items()}
        path, *_ = client.predict(**sent, seed=1, api_name=f"/{verb}")
        method = getattr(scored_pipe, verb, scored_pipe)
        expected = method(**options, generator=seeded(1))
        np.testing.assert_allclose(load_audio(path).samples, expected.audios[0], atol=1e-4)
        return path

    piece = {"prompt": "funk", "audio_duration": 4, "bpm": 240, "key": "Am", "chords": "Am | F"}
    piece |= {"band": {"lead": ["flute"], "bass": ["bass guitar"], "drums": ["drums"]}}
    piece |= {"hits": [2], "intensity": {0: 0.5, 2: 0.9}, "loudness": -20, "top_k": 5, "top_p": 0.8}
    take = same("generate", **piece, lm_guidance_scale=1.5, guided_share=0.5)
    same("generate", like=take, redo=["drums"], num_waveforms_per_prompt=2)
    same("generate", score=duet().save(tmp_path / "duet.mid"))
    same("inpaint", audio=take, regions=[[0.5, 1], [2, 2.5]], channels=2)
    same("extend", audio=take, seconds=1, side="start")
    soundfile.write(recording := tmp_path / "song.wav", song(4, tail=1)[0], RATE)
    same("fit", audio=recording, loop=True, bridge=False)
    same("accompany", audio=recording, prompt="funk", parts=["bass"], mix=True)

    plan = client.predict(**piece, seed=1, api_name="/plan")
    assert Plan.load(plan) == scored_pipe.plan(**piece, generator=seeded(1))
    asked = {"prompt": "funk", "plan": handle_file(plan), "parts": "bass drums"}
    with zipfile.ZipFile(client.predict(**asked, api_name="/layers")[0]) as layers:
        assert layers.namelist() == ["bass.wav", "drums.wav"]
        assert soundfile.info(layers.open("bass.wav")).duration == 4
    heard = Plan.load(client.predict(handle_file(recording), api_name="/analyze"))
    assert heard.bpm == pytest.approx(60 / BEAT, rel=0.02)


def test_bad_input_is_refused_kindly_and_names_no_folder(connect, clip, tmp_path):
    (tmp_path / "text.wav").write_text("not audio")
    soundfile.write(tmp_path / "long.flac", np.zeros(8000 * (limits.LONGEST_SECONDS + 1)), 8000)
    soundfile.write(tmp_path / "wide.flac", np.zeros((8000, 6)), 8000)
    client = connect()
    for route, arguments, message in [
        ("/generate", {"prompt": " "}, "The prompt is empty"),
        ("/generate", {"prompt": "a" * 501}, "Shorten it"),
        ("/generate", {"prompt": "harp", "audio_duration": 181}, "from 1 to 180"),
        ("/generate", {"prompt": "harp", "chords": "C"}, "follows no plan"),
        ("/generate", {"prompt": "harp", "top_p": 2}, "top_p must be"),
        (
            "/generate",
            {"prompt": "a", "audio_duration": 99, "num_waveforms_per_prompt": 2},
            "198 s",
        ),
        ("/generate", {"like": handle_file(clip)}, "The file has no recipe"),
        ("/generate", {"like": handle_file(tmp_path / "long.flac")}, "limit of 300 s"),
        ("/analyze", {"audio": None}, "Upload one"),
        ("/generate", {"prompt": "harp", "bpm": 5}, "from 30 to 300"),
        ("/generate", {"prompt": "harp", "seed": -1}, "The seed must be"),
        ("/extend", {"audio": None}, "Upload one"),
        (
            "/extend",
            {"audio": handle_file(tmp_path / "text.wav")},
            "Cannot read the clip: it is damaged",
        ),
        ("/vary", {"audio": handle_file(tmp_path / "long.flac")}, "limit of 300 s"),
        ("/vary", {"audio": handle_file(tmp_path / "wide.flac")}, "mono or stereo"),
        ("/inpaint", {"audio": handle_file(clip), "start": 3, "end": 9}, "inside the clip"),
        ("/inpaint", {"audio": handle_file(clip), "start": None}, "The start must be"),
        ("/stream", {"loudness": -16}, "A stream never ends"),
        ("/stream", {"prompt": ""}, "The prompt is empty"),
    ]:
        with pytest.raises(AppError, match=message) as refusal:
            client.predict(**arguments, api_name=route)
        assert "melody-demo" not in str(refusal.value)


def test_parameters_keep_their_places_and_read_typed_times(connect, clip):
    client = connect()
    python = client.predict(
        "harp", "0:02", 0, False, None, 5, "rock", 2, 1.5, 0.5, 16000, 2, api_name="/generate"
    )[2]
    assert "manual_seed(5)" in python
    assert (
        "negative_prompt='rock', num_inference_steps=2, guidance_scale=1.5, temperature=0.5, "
        "sample_rate=16000, channels=2, audio_duration=2,"
    ) in python
    python = client.predict(handle_file(clip), "harp", "1s", 2, 7, api_name="/inpaint")[2]
    assert "regions=[(1.0, 2.0)]" in python
    assert "manual_seed(7)" in python


def test_a_call_by_plain_http_need_not_list_the_later_options(url):
    data = ["harp", 1, 0, False, None, 5, "", 2, 1, 1]
    call = httpx.post(f"{url}gradio_api/call/generate", json={"data": data})
    answer = httpx.get(f"{url}gradio_api/call/generate/{call.json()['event_id']}", timeout=60).text
    assert "event: complete" in answer and "manual_seed(5)" in answer


def test_generate_is_mono_at_24_khz_unless_asked(connect):
    client = connect()
    for asked, form in [({}, (24000, 1)), ({"sample_rate": 48000, "channels": 2}, (48000, 2))]:
        info = soundfile.info(client.predict("harp", 1, **asked, api_name="/generate")[0])
        assert (info.samplerate, info.channels) == form


def test_the_stream_is_a_playlist_of_music(connect):
    client = connect(download_files=False)
    job = listen(client, channels=2, bpm=120, seed=1)
    until(lambda: len(job.outputs()) > 1)
    client.predict(api_name="/stop")
    job.result(60)
    playlist = job.outputs()[0][0]["url"]
    names = [line for line in httpx.get(playlist).text.splitlines() if not line.startswith("#")]
    heard = load_audio({"bytes": b"".join(httpx.get(urljoin(playlist, n)).content for n in names)})
    assert (heard.sample_rate, len(heard.samples), heard.seconds > 3) == (24000, 2, True)
    assert heard.samples[0, :72000].reshape(3, -1).std(1).min() > 1e-3


def test_a_refusal_quotes_text_as_text():
    with pytest.raises(AppError) as refusal, limits.refusals():
        raise ValueError("<img src=x>")
    assert refusal.value.message == html.escape("<img src=x>")


def test_a_file_of_the_server_cannot_be_named(url, clip):
    assert httpx.get(f"{url}gradio_api/file={clip}").status_code == 403
    named = {"path": str(clip), "meta": {"_type": "gradio.FileData"}}
    call = httpx.post(f"{url}gradio_api/call/vary", json={"data": [named, "", 0.5, 0, "", 2, 1, 1]})
    assert "event: error" in httpx.get(f"{url}gradio_api/call/vary/{call.json()['event_id']}").text


def test_an_upload_over_the_limit_is_refused(url):
    large = bytes(limits.UPLOAD_MEGABYTES * 2**20 + 1)
    assert (
        httpx.post(
            f"{url}gradio_api/upload", files={"files": ("large.wav", large)}, timeout=60
        ).status_code
        == 413
    )


def test_listeners_are_apart_and_a_full_radio_locks_nobody_out(connect, steered, monkeypatch):
    monkeypatch.setattr(limits, "RADIO_LISTENERS", 2)
    monkeypatch.setattr(radio, "CHUNK_SECONDS", 1)
    monkeypatch.setattr(radio, "TYPING_SECONDS", 0)
    first, second, third = (connect(download_files=False) for _ in range(3))
    jobs = listen(first), listen(second)
    with pytest.raises(AppError, match="The radio is full"):
        third.predict("harp", api_name="/stream")
    assert third.predict("harp", 1, api_name="/generate")

    second.predict("techno at 999 bpm", api_name="/steer")
    first.predict("techno", api_name="/steer")
    until(
        lambda: jobs[0].outputs()[-1][1] == "Playing: techno" and "999" in jobs[1].outputs()[-1][1]
    )
    assert steered == ["techno"]
    assert jobs[1].outputs()[-1][1].startswith("Playing: harp (bpm must be")
    first.predict(api_name="/stop")
    assert jobs[0].result(60)[1] == "Stopped."
    assert not jobs[1].done()
    second.predict(api_name="/stop")
    jobs[1].result(60)


def test_a_stream_ends_at_its_limit(connect, monkeypatch):
    monkeypatch.setattr(limits, "RADIO_MINUTES", 0.01)
    assert "A stream ends after" in listen(connect(download_files=False)).result(60)[1]
