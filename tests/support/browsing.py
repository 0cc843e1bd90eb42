"""A browser for tests, and an accessibility check."""

import contextlib
import shutil

import pytest

FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    "--use-fake-ui-for-media-stream",
    "--use-fake-device-for-media-stream",
]


@contextlib.contextmanager
def chromium(*flags):
    """It can reach only this machine's loopback."""
    found = map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))
    if (path := next(filter(None, found), None)) is None:
        pytest.skip("needs chromium on PATH")
    from playwright.sync_api import sync_playwright

    with (
        sync_playwright() as playwright,
        playwright.chromium.launch(executable_path=path, args=[*FLAGS, *flags]) as browser,
    ):
        yield browser


def serious_faults(page, selector):
    """By axe-core."""
    from axe_playwright_python.sync_playwright import Axe

    found = Axe().run(page, context=[selector]).response["violations"]
    return [
        (fault["id"], [node["html"][:120] for node in fault["nodes"]])
        for fault in found
        if fault["impact"] in ("serious", "critical")
    ]
