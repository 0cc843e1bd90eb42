"""Recordings as people have them, and requests that are too large."""

import multiprocessing
import subprocess
import sys
import time

import numpy as np
import pytest
import soundfile
import torch

RATE = 16_000
EDITS = {
    "extend": ({"seconds": 2}, slice(-2 * RATE, None)),
    "inpaint": ({"regions": [(2, 4)]}, slice(2 * RATE, 4 * RATE)),
    "vary": ({}, slice(None)),
}


def decibels(samples):
    return 20 * np.log10(samples.std(-1) + 1e-9)


def new_music(pipe, verb, clip):
    options, span = EDITS[verb]
    out = getattr(pipe, verb)((RATE, clip), generator=torch.Generator().manual_seed(0), **options)
    return out.audios[0, :, span]


@pytest.mark.parametrize("verb", EDITS)
def test_a_dc_offset_changes_neither_the_level_nor_the_offset(mini, tune, verb):
    clip = tune(6, RATE) / 5
    new = new_music(mini, verb, clip + 0.3)
    assert decibels(new) == pytest.approx(decibels(clip), abs=2.5)
    assert new.mean() == pytest.approx(0.3, abs=0.01)  # or the join would thump


@pytest.mark.parametrize("right", [-1, -0.8])
@pytest.mark.parametrize("verb", EDITS)
def test_channels_out_of_phase_keep_their_levels(mini, tune, verb, right):
    clip = tune(6, RATE) * np.float32([[1], [right]])
    assert decibels(new_music(mini, verb, clip)) == pytest.approx(decibels(clip), abs=1.5)


def test_a_reference_out_of_phase_is_heard(mini, tune, seeded):
    left = tune(2, RATE)
    clips = [
        mini(None, 1, reference_audio=(RATE, reference), generator=seeded()).audios
        for reference in (left, np.concatenate([left, -left]))
    ]
    assert np.array_equal(*clips)


@pytest.mark.parametrize(("fade", "silence"), [(3, 2), (8, 0), (0, 3), (4, 20)])
def test_an_extension_after_a_fade_has_the_level_of_the_music(mini, tune, fade, silence):
    music = tune(20, RATE)
    envelope = np.minimum(np.arange(20 * RATE, 0, -1) / max(1, fade * RATE), 1)
    clip = np.pad(music * envelope, ((0, 0), (0, silence * RATE)))
    new = new_music(mini, "extend", clip)
    assert decibels(new) == pytest.approx(decibels(music), abs=2)


def test_an_extension_of_a_quiet_passage_stays_quiet(mini, tune):
    clip = tune(20, RATE)
    clip[:, -6 * RATE :] /= 4
    assert decibels(new_music(mini, "extend", clip)) == pytest.approx(
        decibels(clip[:, -RATE:]), abs=2
    )


def test_new_music_before_a_fade_in_has_the_level_of_the_music(mini, tune):
    music = tune(16, RATE)
    clip = np.pad(music * np.linspace(0, 4, 16 * RATE).clip(0, 1), ((0, 0), (3 * RATE, 0)))
    new = mini.inpaint((RATE, clip), [(0, 2)]).audios[0, :, : round(1.5 * RATE)]
    assert decibels(new) == pytest.approx(decibels(music), abs=2.5)


@pytest.mark.parametrize("verb", EDITS)
def test_a_list_of_inputs_is_a_batch_in_order(tiny, tune, seeded, tmp_path, verb):
    soundfile.write(tmp_path / "b.wav", tune(5, 8000, 2).T, 8000)
    inputs, options = [(RATE, tune(4, RATE)), tmp_path / "b.wav"], EDITS[verb][0]
    edit = getattr(tiny, verb)
    out = edit(inputs, prompt=["harp", None], generator=[seeded(0), seeded(1)], **options)
    assert (type(out.audios), out.sample_rate, out.prompts) == (list, [RATE, 8000], ["harp", ""])
    for seed, (source, prompt) in enumerate(zip(inputs, ["harp", None], strict=True)):
        alone = edit(source, prompt=prompt, generator=seeded(seed), **options)
        assert np.array_equal(out.audios[seed], alone.audios[0])
    assert [soundfile.info(path).samplerate for path in out.save(tmp_path / "c.wav")] == [
        RATE,
        8000,
    ]


def test_inputs_of_one_shape_give_one_array_and_a_pair_is_still_one_input(tiny, tune):
    pair = [RATE, tune(1, RATE)]
    assert tiny.vary(pair).audios.shape == (1, 1, RATE)
    out = tiny.vary([pair, pair], "harp", num_waveforms_per_prompt=2)
    assert (out.audios.shape, out.sample_rate) == ((4, 1, RATE), RATE)
    with pytest.raises(ValueError, match=r"2 inputs. Give one prompt, or one for each"):
        tiny.vary([pair, pair], ["a", "b", "c"])


@pytest.mark.skipif(sys.platform != "linux", reason="forks")
def test_forked_workers_get_seeds_of_their_own_unless_they_seed_torch(tiny):
    def seeds_of_workers(seed):
        context = multiprocessing.get_context("fork")
        queue = context.SimpleQueue()

        def work():
            if seed is not None:
                torch.manual_seed(seed)
            queue.put(tiny("harp", 0.1).seeds[0])

        time.sleep(0.2)  # a thread that was just joined may still hold a lock of the BLAS library
        for _ in range(3):
            worker = context.Process(target=work, daemon=True)
            worker.start()
            worker.join(60)
            assert worker.exitcode == 0
        return {queue.get() for _ in range(3)}

    threads = torch.get_num_threads()
    torch.set_num_threads(1)  # OpenMP's threads do not survive a fork
    try:
        assert len(seeds_of_workers(None)) == 3
        torch.manual_seed(5)
        expected = tiny("harp", 0.1).seeds[0]
        assert seeds_of_workers(5) == {expected}
    finally:
        torch.set_num_threads(threads)


HUGE = """
import resource, signal, struct
import numpy as np
from melody_hf import MeLoDyPipeline, Timeline
from melody_hf.cli import main

pipe, clip = MeLoDyPipeline.from_preset("tiny"), (8000, np.ones(8000))
pipe("harp", 0.1)
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 2**30, used + 2**30))

def wav(rate):
    layout = struct.pack("<IHHIIHH", 16, 1, 1, rate, 2 * rate, 2, 16)
    return {"bytes": b"RIFF$ \\0\\0WAVEfmt " + layout + b"data\\0 \\0\\0" + bytes(range(256)) * 32}

for request in [
    lambda: pipe("harp", 3600, num_waveforms_per_prompt=500),
    lambda: pipe("harp", 1, num_waveforms_per_prompt=10**9),
    lambda: pipe.extend([clip] * 900, seconds=3600),
    lambda: pipe("harp", 1, num_inference_steps=10**9),
    lambda: pipe(Timeline({n / 1000: f"a{n}" for n in range(10**5)}), 100),
    lambda: pipe({f"a{n}": 1 for n in range(10**5)}, 1),
    lambda: pipe.inpaint(clip, [(0, 0.5)] * 10**5),
    lambda: pipe.extend(wav(10**9), seconds=60),
    lambda: pipe.vary(wav(1)),
    lambda: pipe.extend((10**9, np.ones(8000)), seconds=60),
]:
    signal.alarm(20)
    try:
        request()
    except ValueError as error:
        print(error)
signal.alarm(20)
assert main(["generate", "a", "--count=1000000000"]) == 1
assert main(["generate", "a", "--count=999", "--duration=3600"]) == 1
"""


@pytest.mark.skipif(sys.platform != "linux", reason="caps its memory")
def test_huge_requests_are_refused_within_a_gigabyte_and_seconds(tmp_path):
    done = subprocess.run(
        [sys.executable, "-c", HUGE], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr[-2000:]
    refusals = done.stdout.splitlines()
    assert len(refusals) == 10
    assert all("limit" in line or "from 1 to 1000" in line for line in refusals), refusals
