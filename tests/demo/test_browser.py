"""The page in Chromium: by mouse on a desktop, and by keyboard at a phone's width."""

import io
import json
import re
import shutil
import socket
import zipfile

import mido
import numpy as np
import pytest
import soundfile
from browsing import chromium, serious_faults
from playwright.sync_api import expect
from songs import RATE, song
from tunes import duet, hum, write_midi
from visitor import Visitor

from melody_hf.audio.mastering import loudness_of
from melody_hf.demo import limits, radio
from melody_hf.demo.server import serving

expect.set_options(timeout=60_000)
NOTES = [(60, 1), (64, 1), (67, 1), (64, 1), (62, 2), (60, 2)]
STEREO = {"sample_rate": 48000, "channels": 2}
SCREENS = {"desktop": {"width": 1280, "height": 800}, "phone": {"width": 360, "height": 640}}
# Notes what the page really gives to the speakers.
SPY = """
window.sounds = [];
const { start, stop } = AudioBufferSourceNode.prototype;
Object.assign(AudioBufferSourceNode.prototype, {
  start(at) { this.at = at; sounds.push(this); start.call(this, at) },
  stop() { this.isStopped = true; stop.call(this) },
});
sounding = () => sounds.filter(({ at, buffer, context: { state, currentTime }, isStopped }) =>
  !isStopped && state === "running" && at <= currentTime && currentTime < at + buffer.duration);
"""


class Visit:
    def __init__(self, page, by_keyboard):
        self.page, self.by_keyboard = page, by_keyboard
        self.create, self.radio = page.locator("#create"), page.locator("#radio")

    def use(self, control):
        if not self.by_keyboard:
            return control.click()
        expect(control).to_be_visible()
        expect(control).to_be_enabled()
        assert control.evaluate("control => control.tabIndex") == 0
        control.press("Space" if control.get_attribute("type") == "checkbox" else "Enter")

    def press(self, name, within=None):
        self.use((within or self.page).get_by_role("button", name=name, exact=True))

    def unfold(self, name):
        self.use(self.page.locator("summary", has_text=name))

    def field(self, label, within=None):
        found = (within or self.create).get_by_label(re.compile(rf"^\s*{re.escape(label)}"))
        return found.and_(self.page.locator(":is(input, select, textarea):visible"))

    def type(self, within=None, **texts):
        for label, text in texts.items():
            self.field(label.replace("_", " "), within).fill(str(text))

    def take(self, number):
        title = self.page.locator("#takes h3", has_text=re.compile(f"^{number}[.]"))
        return title.locator("xpath=ancestor::li")

    def done(self, number):
        expect(self.facts(number)).to_contain_text(" s · ")
        return self.take(number)

    def facts(self, number):
        return self.take(number).locator("[data-part=facts]")

    def tool(self, number, name):
        take = self.done(number)
        for opener in (f"Tools of take {number}", name):
            button = take.get_by_role("button", name=opener, exact=True)
            if button.get_attribute("aria-expanded") != "true":
                self.use(button)
        return take

    def generate(self, prompt, **options):
        if options and not self.field("Seed").count():
            self.unfold("Options")
        self.type(Prompt=prompt, **options)
        self.press("Generate")

    def adds(self, action, *given, **texts):
        """The number of the one take that this makes, once it is done."""
        number = self.count() + 1
        action(*given, **texts)
        self.done(number)
        assert self.count() == number
        return number

    def count(self):
        return self.page.evaluate("Number(localStorage['melody-hf/1/count'] ?? 0)")

    def twice(self, name, within=None):
        button = (within or self.page).get_by_role("button", name=name, exact=True)
        if self.by_keyboard:
            button.focus()
            self.page.keyboard.type("\n\n")
        else:
            button.dblclick()

    def lane(self, number, name):
        return self.take(number).get_by_role("group", name=name)

    def lanes(self, number):
        """The drawn notes of each."""
        lanes = self.take(number).locator(".lane")
        expect(lanes.first).to_be_visible()
        drawn = "all => all.map(x => [x.ariaLabel, x.querySelector('path').getAttribute('d')])"
        return dict(lanes.evaluate_all(drawn))

    def stored(self, number):
        entries = map(json.loads, self.page.evaluate("Object.values(localStorage)"))
        return next(x for x in entries if isinstance(x, dict) and x.get("number") == number)

    def choose(self, button, path, within=None):
        with self.page.expect_file_chooser() as chooser:
            self.press(button, within)
        chooser.value.set_files(path)

    def save(self, number, button="Save audio"):
        take = self.tool(number, "Download")
        with self.page.expect_download() as download:
            self.press(button, take)
        return download.value

    def samples(self, number):
        samples, rate = soundfile.read(io.BytesIO(self.save(number).path().read_bytes()))
        assert (rate, samples.shape[1]) == (48000, 2)
        return samples.T

    def runs_python(self, number):
        """Whether its code, as it is copied, makes the same samples."""
        exec(self.field("The same", self.tool(number, "Python")).input_value(), {})
        return np.allclose(soundfile.read("result.wav")[0].T, self.samples(number), atol=2**-15)

    def hears(self, count):
        self.page.wait_for_function(f"sounding().length === {count}")


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    humming = tmp_path_factory.mktemp("microphone") / "hum.wav"
    rate, samples = hum(NOTES, 120, seed=0)
    soundfile.write(humming, samples, rate)
    with chromium(f"--use-file-for-fake-audio-capture={humming}") as browser:
        yield browser


@pytest.fixture(scope="module")
def context(browser):
    """Shared, so that Gradio's scripts are loaded once."""
    with browser.new_context(reduced_motion="reduce") as context:
        context.set_default_timeout(60_000)
        context.add_init_script(SPY)
        yield context


@pytest.fixture
def page(context):
    page, errors = context.new_page(), []
    page.on("pageerror", lambda error: "/ui/" in (error.stack or "") and errors.append(error))
    yield page
    assert page.evaluate("document.documentElement.scrollWidth") <= page.viewport_size["width"]
    page.evaluate("Storage.prototype.setItem = () => {}; localStorage.clear()")
    page.close()
    assert not errors


@pytest.fixture
def visit(request, page, planned_url):
    page.set_viewport_size(SCREENS[request.param])
    page.goto(planned_url)
    return Visit(page, by_keyboard=request.param == "phone")


def on_both_screens(quick=None):
    """The run on the `quick` one is not marked as slow."""
    screens = [pytest.param(x, marks=[pytest.mark.slow] * (x != quick)) for x in SCREENS]
    return pytest.mark.parametrize("visit", screens, indirect=True)


@on_both_screens(quick="desktop")
def test_two_requests_both_play_early_and_survive_a_reload_and_an_outage(
    visit, planned_pipe, seeded, gate
):
    page = visit.page
    shown = page.locator("#create :is(input, textarea, select):visible")
    expect(shown).to_have_count(1)
    visit.generate("harp", Length=6, Seed=7)
    expect(visit.take(1).get_by_role("progressbar")).to_be_in_viewport()
    visit.hears(1)
    expect(visit.take(1)).to_contain_text("Making it")
    for number, prompt in enumerate(["<b>flute</b> with vocals", "third"], 2):
        visit.generate(prompt, Length=1)
        expect(visit.take(number)).to_contain_text(f"Waiting, with {number - 1} before it")
    visit.press("Cancel", visit.take(3))
    visit.type(Prompt="half a thou")

    page.reload()
    expect(visit.field("Prompt")).to_have_value("half a thou")
    expect(page.locator("#chips")).to_contain_text("Seed: 7")
    expect(visit.take(2)).to_contain_text("Waiting")
    page.context.set_offline(True)
    expect(page.get_by_text("The server cannot be reached")).to_be_in_viewport()
    expect(page.locator("#trouble")).to_contain_text("If it restarts, finished ones must be made")
    visit.press("gentle harp")
    expect(visit.take(4)).to_contain_text("Waiting for a connection")
    gate.set()
    page.context.set_offline(False)
    visit.done(4)
    expect(page.locator("#trouble")).to_be_empty()
    expect(visit.done(2)).to_contain_text("2. <b>flute</b> with vocals")
    expect(visit.take(2)).to_contain_text("asks for singing")
    expect(visit.take(3)).to_contain_text("Cancelled")
    expected = planned_pipe("harp", 6, generator=seeded(7), **STEREO)
    np.testing.assert_allclose(visit.samples(1), expected.audios[0], atol=2**-15)
    plan = expected.plans[0]
    expect(visit.facts(1)).to_contain_text(f"{plan.bpm:.0f} bpm · {plan.key}")
    expect(visit.facts(1)).to_contain_text("seed 7")


@on_both_screens()
def test_every_option_counts_is_in_sight_and_can_be_cleared(
    visit, planned_pipe, seeded, tmp_path, tune
):
    chips = visit.page.locator("#chips")
    visit.unfold("Options")
    visit.field("Metre").select_option("3/4")
    visit.field("Ending").select_option("fade")
    for part in ("Lead", "Harmony", "Bass", "Drums", "Drums"):
        visit.use(visit.field(part))
    sampling = {"Diffusion_steps": 1, "Guidance": "1,5", "Temperature": 0.5, "Negative": "rock"}
    musical = {"Tempo": 150, "Key": "A minor", "Chords": "Am | E", "Form": "verse chorus"}
    visit.generate("harp", Length="0:04", Seed=1, **musical, **sampling)
    same = {"bpm": 150, "key": "Am", "chords": "Am | E", "form": "verse chorus", "ending": "fade"}
    same |= {"time_signature": "3/4", "parts": ["lead", "harmony", "bass"], "temperature": 0.5}
    same |= {"num_inference_steps": 1, "guidance_scale": 1.5, "negative_prompt": "rock"}
    expected = planned_pipe("harp", 4, generator=seeded(1), **same, **STEREO)
    np.testing.assert_allclose(visit.samples(1), expected.audios[0], atol=2**-15)
    expect(visit.take(1).locator(".spans .section")).to_have_text(["verse", "chorus"])
    expect(visit.take(1).locator(".spans .chord").first).to_have_text("Am")

    visit.press("Clear all")
    soundfile.write(tmp_path / "my song.flac", tune(2)[0], 24000)
    visit.choose("Style from a clip", tmp_path / "my song.flac")
    expect(chips).to_contain_text("Style of take 2")
    visit.choose("Tune from MIDI or audio", write_midi(tmp_path / "mine.mid", NOTES, 200))
    expect(chips).to_contain_text("Tune: mine.mid, 6 notes")
    visit.type(Tempo=240, Prompt="a new prompt")
    visit.unfold("Options")
    expect(chips.get_by_role("button", name="Clear Tempo (bpm): 240")).to_be_visible()
    visit.press("Clear Tempo (bpm): 240")
    visit.field("Prompt").press("Enter")
    expect(visit.facts(3)).to_contain_text("200 bpm")
    expect(visit.facts(3)).to_contain_text("in the style of take 2 · on your tune")

    visit.press("Clear all")
    visit.unfold("Options")
    visit.use(visit.field("Layers"))
    visit.generate("band", Length=1)
    expect(visit.done(4)).to_contain_text("layers")


@on_both_screens(quick="phone")
def test_errors_say_why_and_cover_nothing(visit, tmp_path):
    error = visit.create.locator("[data-error]")
    visit.generate("harp", Length="")
    expect(visit.facts(1)).to_contain_text(re.compile(r"^(4|10) s"))
    expect(visit.take(1).locator(".timeline")).to_be_in_viewport(ratio=0.9)
    visit.generate("a" * 600)
    expect(visit.field("Prompt")).to_have_value("a" * 600)
    expect(visit.create).to_contain_text("That is 600 characters")
    expect(error).to_contain_text("Shorten it to 500")
    for options, message in [
        ({"Length": "long"}, "The length is 'long'"),
        ({"Length": 999}, "from 1 to 180"),
        ({"Length": 1, "Chords": "<img src=x>"}, "<img"),
    ]:
        visit.generate("harp", **options)
        expect(error).to_contain_text(message)
        expect(error).to_be_in_viewport()
    (tmp_path / "notes.wav").write_text("no audio")
    visit.choose("Upload audio or MIDI", tmp_path / "notes.wav")
    expect(visit.page.locator("#upload-error")).to_contain_text("Cannot read the clip")
    expect(visit.page.locator("#takes > li")).to_have_count(1)
    assert visit.samples(1).any()
    visit.unfold("Radio")
    visit.take(1).locator("form").evaluate_all("all => all.forEach(form => form.hidden = false)")
    for is_dark in (False, True):
        visit.page.evaluate("dark => document.body.classList.toggle('dark', dark)", is_dark)
        assert not serious_faults(visit.page, "#melody")
        expect(visit.take(1).locator("form:visible")).to_have_count(9)


@on_both_screens(quick="desktop")
def test_edits_keep_their_source_and_their_forms(visit, tmp_path, tune):
    soundfile.write(tmp_path / "it's mine.wav", tune(3, 48000, 2).T, 48000)
    visit.choose("Upload audio or MIDI", tmp_path / "it's mine.wav")
    first = visit.samples(1)
    visit.type(visit.tool(1, "Inpaint"), From="1s", To="0:02", New_prompt="flute", Seed=2)

    take = visit.tool(1, "Extend")
    visit.type(take, Seconds=1, Seed=3, New_prompt="harp")
    visit.field("Ending", take).select_option("fade")
    visit.press("Add music", take)
    longer = visit.samples(2)
    assert (longer.shape[1], np.array_equal(longer[:, :140_000], first[:, :140_000])) == (
        192_000,
        True,
    )
    expect(visit.facts(2)).to_contain_text("seed 3 · from take 1, extended")
    expect(visit.take(2).locator(".spans .new")).to_be_visible()

    visit.page.reload()
    visit.press("Replace this stretch", visit.tool(1, "Inpaint"))
    changed = np.flatnonzero(visit.samples(3)[0] != first[0]) / 48000
    assert (changed[0], changed[-1]) == pytest.approx((1, 2), abs=0.1)

    visit.tool(2, "Download")
    visit.press("Change", visit.take(2))
    expect(visit.field("Seconds", visit.take(1))).to_be_focused()
    visit.field("Where", visit.take(1)).select_option("start")
    visit.field("Ending", visit.take(1)).select_option("")
    visit.press("Add music", visit.take(1))
    assert np.array_equal(visit.samples(4)[:, -140_000:], first[:, -140_000:])

    visit.type(take := visit.tool(4, "Vary"), Strength=0.2, Seed=1, New_prompt="")
    visit.press("Play its notes anew", take)
    expect(visit.done(5)).to_contain_text("from take 4, varied")
    assert "strength=0.2" in visit.field("The same", visit.tool(5, "Python")).input_value()
    visit.press("Follow its style", visit.take(5))
    expect(visit.page.locator("#chips")).to_contain_text("Style of take 5")

    visit.press("Remove", visit.tool(1, "Download"))
    visit.press("Remove", visit.take(5))
    visit.press("Undo", visit.take(1))
    assert np.array_equal(visit.samples(1), first)
    visit.page.reload()
    expect(visit.page.locator("#takes h3")).to_have_text([re.compile(f"^{n}") for n in "4321"])


@on_both_screens()
def test_a_take_is_changed_replanned_downloaded_and_made_again(visit, visitor):
    visit.generate("Café / harp", Length=2, Seed=4, Tempo=120, Key="F# minor", Chords="F#m")
    first = visit.samples(1)
    take = visit.take(1)
    visit.field("Format", take).select_option("flac")
    visit.field("Loudness", take).select_option("-23")
    file = visit.save(1)
    assert file.suggested_filename == "café-harp-120bpm-F-sharp-minor-take-1.flac"
    samples, rate = soundfile.read(io.BytesIO(file.path().read_bytes()))
    assert loudness_of(samples.T, rate) == pytest.approx(-23, abs=0.1)
    assert mido.MidiFile(visit.save(1, "Save MIDI").path()).length > 1
    assert 'key = "F# minor"' in visit.save(1, "Save plan").path().read_text()
    visit.field("Loudness", take).select_option("")

    visit.press("Make layers", take)
    assert zipfile.ZipFile(visit.save(2, "Save layers").path()).namelist()[0].endswith(".wav")

    editor = visit.tool(1, "Plan").locator("[name=plan]")
    text = editor.input_value()
    editor.fill(text.replace("bars", "barz"))
    visit.press("Play this plan", take)
    expect(take.locator("[data-part=error]")).to_contain_text("barz")
    visit.press("Restore the plan", take)
    expect(editor).to_have_value(text)
    visit.press("Undo", take)
    expect(editor).to_have_value(re.compile("barz"))
    expect(take.locator(".lane")).to_have_count(0)  # this checkpoint has no scores
    editor.fill(text.replace('chords = "F#m', 'chords = "D'))
    visit.type(take, Played_as="flute")
    visit.press("Play this plan", take)
    expect(visit.done(3).locator(".spans .chord").first).to_have_text("D")
    expect(visit.facts(3)).to_contain_text("from the plan of take 1")

    visit.press("Clear all")
    visit.press("Change", take)
    visit.generate("Café / harp", Tempo=90)
    expect(visit.facts(4)).to_contain_text(
        re.compile("90 bpm · F# minor.*seed 4 · from take 1, ch")
    )
    visit.press("New seed", visit.take(4))
    expect(visit.facts(5)).to_contain_text(re.compile(r"90 bpm.*seed \d\d+ · from take 4, with"))

    for number in (1, 3):
        visitor.remove(visit.stored(number)["id"])  # as a restart would
    visit.page.reload()
    expect(take).to_contain_text("no longer has its sound")
    visit.press("Make it again", visit.take(3))  # and with it the take that it revises
    expect(visit.take(3).locator("[data-part=state]")).to_be_empty()
    assert np.array_equal(visit.samples(1), first)


@on_both_screens()
def test_one_thing_sounds_at_a_time_and_a_loop_has_no_gap(visit):
    page = visit.page
    visit.generate("harp", Length=9, Diffusion_steps=1)
    visit.done(1)
    visit.use(visit.field("Loop"))
    visit.generate("flute", Length=1, Tempo=240)
    loop = visit.samples(2)[0]
    of_the_loop = f"sounds.filter(s => s.buffer.length === {len(loop)})"
    page.wait_for_function(f"{of_the_loop}.length > 3")
    rounds = page.evaluate(f"{of_the_loop}.map(s => Math.round(s.at * 48000))")
    assert page.evaluate(f"sounding().every(s => {of_the_loop}.includes(s))")
    assert set(np.diff(rounds)) == {len(loop)}
    heard = page.evaluate("[...sounds.at(-1).buffer.getChannelData(0)]")
    np.testing.assert_allclose(heard, loop, atol=1e-4)

    visit.press("Play take 1")
    page.wait_for_function("sounding().length === 1 && sounding()[0].buffer.duration === 3")
    expect(page.get_by_role("button", name="Play take 2")).to_be_visible()
    visit.press("Pause take 1")
    visit.hears(0)
    position = visit.field("Position", visit.tool(1, "Download"))
    if visit.by_keyboard:
        for key in ["Home", *["ArrowRight"] * 3]:
            position.press(key)
    else:
        sheet = visit.take(1).locator(".sheet")
        sheet.click(position={"x": sheet.bounding_box()["width"] * 6.5 / 9, "y": 80})
    expect(visit.take(1).locator(".clock")).to_have_text("0:06 / 0:09")
    visit.press("Play take 1")
    expect(visit.take(1).locator(".clock")).to_have_text("0:07 / 0:09")
    visit.press("Make a loop", visit.take(1))
    expect(visit.done(3)).to_contain_text("loop")


@on_both_screens()
def test_the_radio_says_what_is_heard_and_stops_at_once(visit, steered, monkeypatch):
    monkeypatch.setattr(limits, "RADIO_LISTENERS", 1)
    monkeypatch.setattr(radio, "CHUNK_SECONDS", 1)
    status, prompt = visit.page.locator("#radio-status"), visit.field("What to play", visit.radio)
    visit.unfold("Radio")
    with visit.page.expect_response(lambda answer: answer.request.method == "POST") as chunk:
        visit.press("Start")
        visit.press("Stop")
    chunk.value.finished()
    assert (status.inner_text(), visit.page.evaluate("sounding().length")) == ("Stopped.", 0)

    prompt.press("Enter")
    expect(status).to_have_text("Playing “lo-fi hip hop”.")
    visit.press("Pause")
    expect(status).to_have_text("Paused.")
    visit.hears(0)
    visit.press("Resume")
    prompt.fill("<i>techno</i>")
    expect(status).to_contain_text("Press Enter to steer")
    prompt.press("Enter")
    expect(status).to_contain_text("Turning to “<i>techno</i>”")
    expect(status).to_have_text("Playing “<i>techno</i>”.")
    assert steered == ["<i>techno</i>"]
    prompt.fill("rock at 999 bpm")
    visit.press("Steer")
    expect(visit.radio.locator("[data-error]")).to_contain_text("bpm must be")
    visit.hears(1)

    visit.generate("harp", Length=6, Diffusion_steps=1)
    expect(status).to_have_text("Stopped.")
    visit.hears(1)


@pytest.fixture(scope="module")
def scored_url(scored_pipe):
    with serving(scored_pipe) as page:
        yield page.local_url


@pytest.fixture(scope="module", params=SCREENS)
def opened(request, context, scored_url):
    """One visit to a checkpoint with scores, which the tests below share."""
    page, errors = context.new_page(), []
    page.on("pageerror", lambda error: "/ui/" in (error.stack or "") and errors.append(error))
    page.set_viewport_size(SCREENS[request.param])
    page.goto(scored_url)
    visit = Visit(page, by_keyboard=request.param == "phone")
    visit.unfold("Options")
    yield visit
    page.evaluate("Storage.prototype.setItem = () => {}; localStorage.clear()")
    page.close()
    assert not errors


@pytest.fixture
def studio(opened, scored_pipe, tmp_path, monkeypatch):
    """With an empty form, in a folder where a take's Python finds the model."""
    monkeypatch.chdir(tmp_path)
    shutil.copytree(scored_pipe.folder, "scored")
    opened.create.evaluate("form => { form.reset(); form.melody.value = '' }")
    yield opened
    page = opened.page
    page.context.set_offline(False)
    assert page.evaluate("document.documentElement.scrollWidth") <= page.viewport_size["width"]


@pytest.mark.slow
def test_each_control_of_the_score_revises_the_take_with_a_way_back(studio):
    band = "lead: flute; harmony: piano; bass: bass guitar; drums: drums"
    piece = {"Tempo": 240, "Form": "verse chorus", "Band": band, "Intensity": 0.9, "Seed": 1}
    studio.field("Metre").select_option("2/4")
    first = studio.adds(studio.generate, "funk", Length=4, **piece)
    lanes, take = studio.lanes(first), studio.take(first)
    assert list(lanes) == ["flute, lead", "piano, harmony", "bass guitar, bass", "drums, drums"]

    def revised(action, *given):
        number = studio.adds(action, *given)
        own = studio.lanes(number)
        if not studio.field("Hits", take).count():  # the pressed button has been folded away
            expect(studio.take(number)).to_be_focused()
        studio.press(f"Back to take {first}", studio.take(number))
        expect(take).to_be_focused()
        return number, own, [name for name in lanes if own.get(name) != lanes[name]]

    drums, lead = studio.lane(first, "drums, drums"), studio.lane(first, "flute, lead")
    assert revised(studio.press, "Mute", drums)[2] == ["drums, drums"]
    assert revised(studio.press, "Solo", drums)[1] == {"drums, drums": lanes["drums, drums"]}
    _, own, changed = revised(studio.press, "Rewrite", drums)
    assert (changed, len(own)) == (["drums, drums"], 4)
    lead.get_by_label("Instrument").select_option("piano")
    _, own, changed = revised(studio.press, "Switch", lead)
    assert (changed, "piano, lead" in own) == (["flute, lead"], True)
    chorus = take.get_by_role("button", name=re.compile(r"^Redo chorus, intensity \d+%"))
    redone, _, changed = revised(studio.use, chorus)
    assert changed
    if not studio.by_keyboard:  # samples are slow to compare, and the same on any screen
        assert np.array_equal(*(studio.samples(each)[:, :24000] for each in (first, redone)))

    studio.type(studio.tool(first, "Revise"), Length=6, Hits="0:03")
    expect(take.locator("[data-tool=revise]")).to_be_in_viewport(ratio=0.9)
    longer = studio.adds(studio.press, "Revise this take", take)
    expect(studio.facts(longer)).to_contain_text(re.compile("^6 s.*length: 6, hits: 0:03"))
    assert any(abs(start - 3) < 0.05 for start, *_ in studio.stored(longer)["sections"])
    page = studio.page
    page.evaluate("dark => document.body.classList.toggle('dark', dark)", studio.by_keyboard)
    assert not serious_faults(page, "#melody")


@pytest.mark.slow
def test_a_take_keeps_its_music_and_the_visitor_keeps_their_text(studio, gate):
    page, error = studio.page, studio.create.locator("[data-error]")
    long = studio.take(studio.count() + 1)
    studio.generate("harp", Length=180, Tempo=60)
    expect(long).to_contain_text("Making it")
    with page.expect_response(lambda answer: answer.request.method == "DELETE"):
        studio.press("Cancel", long)
    gate.set()
    expect(long).to_contain_text("Cancelled.")

    studio.type(Length=2, Tempo=240, Guidance=-1, Seed=2)
    studio.generate("my own words")
    expect(error).to_have_text("The guidance must be a number from 0 to 100, not -1.")
    studio.type(Guidance="")
    expect(error).to_be_empty()
    for part in ("Lead", "Harmony", "Bass", "Drums"):
        studio.use(studio.field(part))
    first = studio.adds(studio.twice, "gentle harp")
    studio.press("Undo: bring back what I typed")
    expect(studio.field("Prompt")).to_have_value("my own words")

    take = studio.tool(first, "Plan")
    again = studio.adds(studio.twice, "Play this plan", take)
    assert np.array_equal(studio.samples(again), studio.samples(first))
    editor = studio.tool(first, "Plan").locator("[name=plan]")
    editor.fill(text := re.sub("(?m)^chords = .*", 'chords = "D"', editor.input_value()))
    assert studio.save(first, "Save plan").path().read_text() == text
    edited = studio.adds(studio.press, "Play this plan", studio.tool(first, "Plan"))
    assert studio.lanes(edited).keys() == studio.lanes(first).keys()
    assert studio.by_keyboard or studio.runs_python(edited)
    loop = studio.stored(studio.adds(studio.press, "Make a loop", studio.tool(edited, "Download")))
    assert (loop["bpm"], loop["loop_start"], loop["chords"][0][2]) == (240, 0, "D")

    studio.type(Prompt="🎺🥁", Length=1)
    expect(studio.take(studio.adds(studio.press, "Generate"))).to_contain_text("no words")
    page.context.set_offline(True)
    studio.press(f"Play take {again}")
    expect(page.locator("#trouble")).to_contain_text("The server cannot be reached")
    expect(studio.take(again)).to_contain_text("Waiting for the server")
    page.context.set_offline(False)
    expect(page.locator("#trouble")).to_be_empty()
    page.context.set_offline(True)
    studio.unfold("Radio")
    studio.press("Start")
    expect(page.locator("#trouble")).to_be_in_viewport()
    studio.press("Stop")


@pytest.mark.slow
def test_an_upload_is_fitted_accompanied_extended_and_found_again(studio, scored_url):
    page, upload = studio.page, "Upload audio or MIDI"
    soundfile.write("my song.wav", song(4, tail=1)[0], RATE)
    seconds = soundfile.info("my song.wav").duration
    first = studio.adds(studio.choose, upload, "my song.wav")
    studio.type(take := studio.tool(first, "Fit or loop"), Length="0:07")
    fitted = studio.adds(studio.press, "Cut it to fit", take)
    expect(studio.facts(fitted)).to_contain_text(re.compile("^7 s · 124 bpm.*fitted"))
    loop = studio.adds(studio.press, "Make a loop", studio.tool(fitted, "Download"))
    assert studio.stored(loop)["loop_start"] == 0
    studio.use(studio.field("Bass", studio.tool(first, "Accompany")))
    band = studio.adds(studio.press, "Add the band", take)
    assert [name.split(", ")[1] for name in studio.lanes(band)] == ["bass"]

    studio.type(studio.tool(first, "Extend"), Seconds=1)
    expect(take.locator("[data-tool=extend]")).to_be_in_viewport(ratio=0.9)
    longer = studio.take(number := studio.adds(studio.twice, "Add music", take))
    expect(longer.locator(".spans .new")).to_be_in_viewport()
    position = float(studio.field("Position", longer).input_value())
    assert seconds - 2.01 < position <= seconds + 1

    visitor = Visitor(scored_url)
    for lost in (first, number):
        visitor.remove(studio.stored(lost)["id"])
    studio.press("Remove", take)
    if studio.by_keyboard:  # a reload is slow, and a download finds the loss too
        studio.press("Save audio", studio.tool(number, "Download"))
    else:
        page.reload()
    studio.press("Make it again", longer)
    expect(longer).to_contain_text("upload it again")
    expect(longer.locator("h3")).to_have_text(f"{number}. my song")
    studio.choose("Upload it again", shutil.copy("my song.wav", "renamed.wav"), longer)
    expect(longer.locator("[data-part=state]")).to_be_empty()

    midi = studio.adds(studio.choose, upload, duet().save("duet.mid"))
    expect(studio.take(midi).locator("h3")).to_have_text(f"{midi}. duet")
    assert len(studio.lanes(midi)) == len(duet().staves)

    if not studio.field("Seed").count():
        studio.unfold("Options")
    studio.press("Record")
    expect(page.locator("#record")).to_have_text("Stop recording")
    page.wait_for_timeout(2000)  # the microphone's first notes
    heard = studio.adds(studio.press, "Stop recording")
    assert soundfile.read(io.BytesIO((file := studio.save(heard)).path().read_bytes()))[0].any()
    assert file.suggested_filename.startswith("your-recording")
    studio.press("Hum a tune")
    expect(page.locator("#hum")).to_have_text("Stop recording")
    page.wait_for_timeout(2000)
    studio.adds(studio.press, "Stop recording")
    expect(page.locator("#chips")).to_contain_text(re.compile(r"humming, ([2-9]|\d\d+) notes"))
    if not studio.by_keyboard:
        assert studio.runs_python(studio.adds(studio.generate, "harp", Length=2))


def test_takes_are_there_next_time_on_any_port_until_they_are_removed(page, pipe, tmp_path):
    visit = Visit(page, by_keyboard=False)
    with serving(pipe, takes=tmp_path, port=free_port()) as server:
        page.goto(server.local_url)
        expect(page.locator("#fine-print")).to_contain_text("until you remove them")
        visit.generate("harp", Length=1)
        first = visit.samples(1)
        visit.generate("flute")
        visit.done(2)
        other_port = free_port()
        page.goto(f"{server.local_url}robots.txt")  # closing would wait for its connections

    with serving(pipe, takes=tmp_path, port=other_port) as server:
        page.goto(server.local_url)
        expect(page.locator("#takes h3")).to_have_text(["2. flute", "1. harp"])
        assert np.array_equal(visit.samples(1), first)
        # This checkpoint follows no plan, so the page has none of those controls.
        expect(page.locator("[name=chords], [name=ending], [data-opens=plan]")).to_have_count(0)
        visit.press("Remove", visit.tool(2, "Download"))
        expect(visit.take(2)).to_contain_text("deleted when you next open this page")
        assert len(list(tmp_path.iterdir())) == 2
        with page.expect_response(lambda answer: answer.request.method == "DELETE"):
            page.reload()
        expect(page.locator("#takes h3")).to_have_text(["1. harp"])
        assert len(list(tmp_path.iterdir())) == 1
        page.goto(f"{server.local_url}robots.txt")


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]
