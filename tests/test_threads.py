"""The sharing of the cores."""

import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from tiny_models import base_tiny

from melody_hf.notices import collected, warn
from melody_hf.sampling.sampler import Sampler
from melody_hf.threads import AHEAD, half_of_the_threads, map_beside, side_by_side


def our_threads():
    return [thread for thread in threading.enumerate() if thread.name.startswith("melody")]


def in_new_thread(function):
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(function).result()


def test_other_threads_keep_their_settings_and_ours_come_back(tiny):
    usual, seen = torch.get_num_threads(), []
    torch.set_num_threads(4)
    try:
        with half_of_the_threads():
            seen += map_beside(lambda _: torch.get_num_threads(), [0])
            seen += side_by_side(lambda _: torch.get_num_threads(), [0, 1])
            seen += [torch.get_num_threads(), in_new_thread(torch.get_num_threads)]
        tiny("harp", 1, callback_on_step_end=lambda *_: seen.append(torch.get_num_threads()))
        assert seen == [2, 2, 2, 2, 4, 2, 2]
        assert (torch.get_num_threads(), in_new_thread(torch.get_num_threads)) == (4, 4)
    finally:
        torch.set_num_threads(usual)


def test_the_next_item_is_made_while_one_is_consumed_and_errors_come_through():
    second_is_made, consumed = threading.Event(), []

    def items():
        yield 1
        second_is_made.set()
        yield from (2, 0, 3)

    with pytest.raises(ZeroDivisionError):
        list(map_beside(lambda item: consumed.append(second_is_made.wait(30) / item), items()))
    assert consumed == [1, 0.5]


def test_only_a_few_items_wait_for_slow_work():
    made = []
    items = (made.append(number) or number for number in range(12))
    results = map_beside(lambda item: time.sleep(0.01) or item, items)
    assert max(len(made) - result for result in results) <= AHEAD + 1
    assert len(made) == 12


def test_two_items_run_at_once_and_results_and_warnings_keep_their_order():
    second_is_done = threading.Event()

    def work(item):
        assert item or second_is_done.wait(30)
        warn(f"About {item}")
        second_is_done.set()
        return 2 * item

    with collected() as notices:
        assert side_by_side(work, range(3)) == [0, 2, 4]
    assert notices == ["About 0", "About 1", "About 2"]


@pytest.mark.parametrize("prompts", [["jazz"], ["jazz", "funk", "rock"]])
@pytest.mark.parametrize("error", [KeyboardInterrupt, ZeroDivisionError])
def test_ctrl_c_or_an_error_ends_every_thread_at_once(tiny, prompts, error, monkeypatch):
    windows, denoise = [], Sampler._denoise

    def failing(sampler, batch, *arguments):
        windows.append(sampler.seconds)
        if sampler.seconds == 10 and len(batch) == 1:
            if error is ZeroDivisionError:
                raise error
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        return denoise(sampler, batch, *arguments)

    monkeypatch.setattr(Sampler, "_denoise", failing)
    monkeypatch.setattr(Sampler, "_write_tokens", lambda _, b, n, __: torch.zeros(len(b), n).long())
    usual = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(error):
            tiny(prompts, 600)
    finally:
        signal.signal(signal.SIGINT, usual)
    assert not our_threads()
    assert max(windows) < 300


def test_a_clip_does_not_depend_on_its_batch_or_on_the_other_thread(seeded):
    pipe, prompts = base_tiny(), ["piano", "flute", "drums"]
    pipe.precision = "auto"
    batch = pipe(prompts, 2, generator=[seeded(seed) for seed in range(3)]).audios
    for seed, prompt in enumerate(prompts):
        assert np.array_equal(pipe(prompt, 2, generator=seeded(seed)).audios[0], batch[seed])
    together, in_turn = (
        pipe.layers(
            "jazz", 4, parts=["bass", "drums"], generator=seeded(), callback_on_step_end=callback
        )
        for callback in (None, lambda *_: None)
    )
    assert len(together) > 1
    assert all(np.array_equal(together[part].audios, in_turn[part].audios) for part in together)
