"""Renews docs/images from a folder in which all the worked examples were followed.

PYTHONPATH=. python docs/pictures.py work
"""

import base64
import re
import signal
import sys
from contextlib import contextmanager
from pathlib import Path

from PIL import Image

from tests.api.dashboard.browsing import Tab, chromium
from tests.api.serving import signed_in
from tests.services import Background

IMAGES = Path(__file__).parent / "images"


@contextmanager
def dashboard(browser, data, route):
    """Serve a folder, and give a tab that shows one page of its dashboard."""
    server = Background(("serve", data, "--port", 0, "--workers", 0), {}, data.parent / "log")
    try:
        (tab := Tab(browser, 120_000)).sign_in(*signed_in(server), route)
        yield tab
    finally:
        server.end(signal.SIGTERM)


def photograph(page, path, first, last):
    """Save the part of a page from the top of one element to the bottom of another."""
    page.wait_for_timeout(3000)
    page.evaluate("scrollTo(0, 0)")
    top, box = first.bounding_box()["y"], last.bounding_box()
    top = max(top - 12, 0)
    clip = {"x": 0, "y": top, "width": 1280, "height": box["y"] + box["height"] + 12 - top}
    page.screenshot(path=path, full_page=True, clip=clip)


def photograph_pages(browser, folder):
    def opened(name):
        return Tab(browser, 120_000).open((folder / name).as_uri())

    with dashboard(browser, folder / "results", "studies/1") as tab:
        tab.card("Anatomy").get_by_role("button", name="Refined").click()
        tab.page.wait_for_selector(".viewer .key.fitted")
        photograph(
            tab.page, folder / "dashboard.png", tab.page.locator("body"), tab.card("Anatomy")
        )
    with dashboard(browser, folder / "phantomfit-data", "jobs/1") as tab:
        page = tab.page
        photograph(page, folder / "job.png", page.locator("body"), page.locator("table").first)
    page = opened("plans/plan.html")
    charts = page.locator("svg[role=img]:visible")
    photograph(page, folder / "plan.png", charts.nth(0), charts.nth(3))
    page = opened("cohort/cohort.html")
    photograph(page, folder / "cohort.png", page.locator("h1"), page.locator("img").first)

    # The slices are moved up to the table, so that the picture fits on a screen.
    page = opened("demo/course.html")
    page.evaluate(
        """() => {
            const slices = document.querySelector("#slices");
            const table = [...slices.parentNode.children].find(it => it.querySelector("tbody"));
            table.after(slices);
        }"""
    )
    photograph(page, folder / "course.png", page.locator("h2").first, page.locator("#slices"))


def main(folder):
    with chromium() as browser:
        photograph_pages(browser, folder)
    report = (folder / "results/validation.html").read_text(encoding="utf-8")
    (folder / "error.png").write_bytes(base64.b64decode(re.search(r'base64,([^"]+)', report)[1]))
    refined = (f"results/refined/{it}.png" for it in ("picture", "uncertainty_picture"))
    others = ("beam", "case-check", "cohort", "course", "dashboard", "error", "job", "plan")
    for name in (*refined, *(f"{it}.png" for it in others)):
        picture = Image.open(folder / name).convert("RGB")
        small = picture.quantize(256, Image.Quantize.FASTOCTREE, dither=Image.Dither.NONE)
        small.save(IMAGES / Path(name).name, optimize=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]).absolute())
