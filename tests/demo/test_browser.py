import io
import shutil
import time
from urllib.parse import urljoin

import numpy as np
import pytest
import soundfile
import torch
from playwright.sync_api import expect, sync_playwright

from melody_hf.audio.read import load_audio
from melody_hf.demo import limits

CHROMIUM = (
    shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
)
FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]
pytestmark = pytest.mark.skipif(CHROMIUM is None, reason="needs chromium on PATH")
expect.set_options(timeout=60_000)


@pytest.fixture(scope="module")
def browser():
    with (
        sync_playwright() as playwright,
        playwright.chromium.launch(executable_path=CHROMIUM, args=FLAGS) as browser,
    ):
        yield browser


def visit(browser, url, **options):
    page = browser.new_page(reduced_motion="reduce", **options)
    page.set_default_timeout(60_000)
    page.goto(url)
    return page


def field(page, label):
    return page.get_by_label(label).locator("visible=true").first


def press(page, name):
    page.get_by_role("button", name=name, exact=True).click()


def result(page, verb):
    expect(page.locator(f"#{verb}-picture img")).to_be_visible()
    with page.expect_download() as download:
        page.locator(f"#{verb}-result a[download]").click()
    samples, rate = soundfile.read(io.BytesIO(download.value.path().read_bytes()))
    assert rate == 24000
    return samples


def test_a_visitor_generates_extends_and_inpaints_on_a_phone(browser, url, pipe):
    page = visit(browser, url, viewport={"width": 375, "height": 700}, color_scheme="dark")
    field(page, "number input for Duration").fill("2")
    field(page, "Seed").fill("7")
    press(page, "gentle harp")
    first = result(page, "generate")
    expected = pipe("gentle harp", 2, generator=torch.Generator().manual_seed(7))
    np.testing.assert_allclose(first, expected.audios[0, 0], atol=1e-6)

    page.get_by_role("tab", name="Extend").click()
    field(page, "number input for Seconds to add").fill("1")
    press(page, "Extend")
    longer = result(page, "extend")
    assert len(longer) == 3 * 24000
    assert np.array_equal(longer[:47000], first[:47000])
    assert longer[48000:].std() > first.std() / 4

    page.get_by_role("tab", name="Inpaint").click()
    field(page, "From (s)").fill("1")
    field(page, "To (s)").fill("2")
    press(page, "Inpaint")
    changed = np.flatnonzero(result(page, "inpaint") != longer) / 24000
    assert (changed[0], changed[-1], len(changed) / 24000) == pytest.approx((1, 2, 1), abs=0.1)
    expect(page.get_by_role("tab")).to_have_count(5)
    assert page.evaluate("document.documentElement.scrollWidth") <= 375
    page.close()


def test_the_radio_plays_follows_stops_and_frees_its_place(browser, url, steered, monkeypatch):
    monkeypatch.setattr(limits, "RADIO_LISTENERS", 1)
    page = visit(browser, url)
    page.get_by_role("tab", name="Radio").click()
    with page.expect_request("**/playlist.m3u8") as asked:
        press(page, "Play")
    page.wait_for_function("document.querySelector('#radio audio')?.currentTime > 0.5")
    field(page, "What to play").fill("<i>techno</i>")
    expect(field(page, "Status")).to_have_value("Playing: <i>techno</i>")
    assert steered == ["<i>techno</i>"]
    press(page, "Stop")
    expect(field(page, "Status")).to_have_value("Stopped.")
    assert page.evaluate("document.querySelector('#radio audio').paused")

    playlist = asked.value.url
    names = [
        line for line in page.request.get(playlist).text().splitlines() if not line.startswith("#")
    ]
    heard = load_audio(
        {"bytes": b"".join(page.request.get(urljoin(playlist, name)).body() for name in names)}
    )
    seconds = heard.samples[0, : heard.samples.shape[1] // 24000 * 24000].reshape(-1, 24000)
    assert heard.sample_rate == 24000
    assert len(seconds) >= 5
    assert seconds.std(1).min() > 1e-3

    press(page, "Play")
    page.wait_for_function(
        "(audio => !audio.paused && audio.currentTime > 0.5)(document.querySelector('#radio "
        "audio'))"
    )
    page.close()
    other, deadline = visit(browser, url), time.monotonic() + 60
    other.get_by_role("tab", name="Radio").click()
    while not field(other, "Status").input_value().startswith("Playing"):
        assert time.monotonic() < deadline
        press(other, "Play")
        other.wait_for_timeout(1000)
    other.close()
