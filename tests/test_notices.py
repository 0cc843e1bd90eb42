import threading

import pytest

from melody_hf.notices import collected, warn


def test_a_warning_points_at_the_callers_line(tiny):
    with pytest.warns(UserWarning, match="singing") as caught:
        tiny("harp with vocals", 0.5)
    assert caught[0].filename == __file__


def test_a_thread_collects_only_its_own_warnings(recwarn):
    with collected() as notices:
        (other := threading.Thread(target=warn, args=("theirs",))).start()
        other.join()
        warn("ours")
        warn("ours")
    assert (notices, [str(each.message) for each in recwarn]) == (["ours"], ["theirs"])
