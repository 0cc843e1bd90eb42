"""Take the README's picture of the demo: python benchmarks/demo_picture.py [FOLDER]

With a FOLDER, it also writes dark and phone-sized pictures there, to look at.
"""

import sys
from pathlib import Path

from PIL import Image
from playwright.sync_api import expect

from melody_hf.cli.loading import load_pipeline
from melody_hf.demo.server import serving

ROOT = Path(__file__).parents[1]
sys.path.append(str(ROOT / "tests" / "support"))
from browsing import chromium  # noqa: E402

with serving(load_pipeline("melody-small")) as server, chromium() as browser:
    page = browser.new_page(viewport={"width": 1200, "height": 740})
    page.goto(server.local_url)
    form = page.locator("#create")
    form.get_by_text("Options", exact=True).click()
    form.get_by_label("Seed").fill("0")
    for prompt, seconds in (("reggae with saxophone", 10), ("bossa nova with flute", 36)):
        form.get_by_label("Prompt", exact=True).fill(prompt)
        form.locator("[name=seconds]").fill(str(seconds))
        form.get_by_role("button", name="Generate").click()
        expect(page.locator(".take").first).to_contain_text(f"{seconds} s · ", timeout=120_000)
    form.get_by_text("Options", exact=True).click()
    page.get_by_role("button", name="Download").first.click()
    page.evaluate("scrollTo(0, 0)")
    page.screenshot(path=(picture := ROOT / "docs" / "images" / "demo.png"))
    Image.open(picture).quantize(256, Image.Quantize.FASTOCTREE).save(picture, optimize=True)
    for folder in sys.argv[1:]:
        form.get_by_text("Options", exact=True).click()
        page.get_by_role("button", name="Plan", exact=True).first.click()
        page.evaluate("document.body.classList.add('dark')")
        page.screenshot(path=f"{folder}/dark.png", full_page=True)
        page.set_viewport_size({"width": 360, "height": 640})
        page.screenshot(path=f"{folder}/phone.png", full_page=True)
