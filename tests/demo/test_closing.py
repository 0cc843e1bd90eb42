import contextlib
import threading

from gradio_client import Client

from melody_hf.demo import server
from melody_hf.demo.runner import PipelineRunner


def test_closing_waits_for_a_take_that_is_being_made(pipe, monkeypatch):
    has_begun, may_go_on = threading.Event(), threading.Event()
    run = PipelineRunner.run

    def held(*given):
        has_begun.set()
        may_go_on.wait(60)
        return run(*given)

    monkeypatch.setattr(PipelineRunner, "run", held)
    with server.serving(pipe) as page, contextlib.closing(Client(page.local_url)) as client:
        client.submit("harp", 1, api_name="/generate")
        assert has_begun.wait(60)
        close = page.close
        release = threading.Timer(0.2, may_go_on.set)
        monkeypatch.setattr(page, "close", lambda **how: (close(**how), release.start()))
    assert may_go_on.is_set()


def test_closing_does_not_wait_for_an_idle_worker(pipe):
    dismissed = threading.Event()
    worker = threading.Thread(target=dismissed.wait, args=(15,), name="AnyIO worker thread")
    with server.serving(pipe):
        worker.start()
    assert worker.is_alive()
    dismissed.set()
