"""Renews docs/images from a folder in which the tutorial was followed.

PYTHONPATH=. python docs/pictures.py tutorial
"""

import base64
import re
import signal
import subprocess
import sys
from pathlib import Path

from PIL import Image

from tests.api.dashboard.browsing import Tab, chromium
from tests.api.serving import signed_in
from tests.services import Background

IMAGES = Path(__file__).parent / "images"


def photograph_dashboard(folder):
    server = Background(("serve", "results", "--port", 0, "--workers", 0), {}, folder / "log")
    try:
        with chromium() as browser:
            tab = Tab(browser, 120_000)
            page = tab.sign_in(*signed_in(server), "studies/1")
            tab.card("Anatomy").get_by_role("button", name="Refined").click()
            page.wait_for_selector(".viewer .key.fitted")
            page.wait_for_timeout(5000)
            box = tab.card("Anatomy").bounding_box()
            clip = {"x": 0, "y": 0, "width": 1280, "height": box["y"] + box["height"] + 12}
            page.screenshot(path=IMAGES / "dashboard.png", full_page=True, clip=clip)
    finally:
        server.end(signal.SIGTERM)


def photograph_plans(folder):
    command = (sys.executable, "-m", "phantomfit", "plan", "--demo", "--out", folder / "plans")
    subprocess.run(command, check=True)
    with chromium() as browser:
        page = Tab(browser, 120_000).open((folder / "plans/plan.html").as_uri())
        top, last = (page.locator("svg[role=img]:visible").nth(n).bounding_box() for n in (0, 3))
        height = last["y"] + last["height"] - top["y"] + 24
        clip = {"x": 40, "y": top["y"] - 12, "width": 1200, "height": height}
        page.screenshot(path=folder / "plan.png", full_page=True, clip=clip)


def main(folder):
    photograph_dashboard(folder)
    photograph_plans(folder)
    report = (folder / "results/validation.html").read_text(encoding="utf-8")
    (folder / "error.png").write_bytes(base64.b64decode(re.search(r'base64,([^"]+)', report)[1]))
    refined = (f"results/refined/{it}.png" for it in ("picture", "uncertainty_picture"))
    for name in ("case-check.png", *refined, "error.png", "plan.png"):
        picture = Image.open(folder / name).convert("RGB")
        small = picture.quantize(256, Image.Quantize.FASTOCTREE, dither=Image.Dither.NONE)
        small.save(IMAGES / Path(name).name, optimize=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]).absolute())
