"""Real Chromium, for the tests and the benchmark."""

import shutil
from contextlib import contextmanager

from playwright.sync_api import expect, sync_playwright

FLAGS = (
    "--disable-gpu",
    "--disable-3d-apis",
    "--disable-quic",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
)
_OFF_SCREEN = """[...document.querySelectorAll("a, button, select, tbody :is(th, td), .card")]
    .filter(it => it.checkVisibility())
    .filter(it => {
        const { left, right } = it.getBoundingClientRect();
        const box = (it.parentElement.closest(".scrolls, .card") ?? document.body)
            .getBoundingClientRect();
        return left < box.left - 1 || right > Math.min(box.right, innerWidth) + 1;
    })
    .map(it => it.outerHTML.slice(0, 120))"""


def find_chromium():
    # The shell is the same engine without a window, and takes far less time to open a page.
    names = ("chromium-headless-shell", "chromium", "chromium-browser", "google-chrome")
    return next(filter(None, map(shutil.which, names)), None)


@contextmanager
def chromium():
    """Without a GPU or WebGL, like the plainest hospital desktop."""
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=find_chromium(), args=FLAGS)
        yield browser
        browser.close()


class Tab:
    """A page, with what it logged as an error and what it asked of other hosts."""

    def __init__(self, browser, timeout_ms):
        context = browser.new_context(viewport={"width": 1280, "height": 900})
        context.set_default_timeout(timeout_ms)
        self.page = self._watched(context.new_page())
        self.home = None
        self._logged, self._requests, self._allowed = [], [], []
        context.on("request", lambda request: self._requests.append(request.url))

    @property
    def errors(self):
        return [it for it in self._logged if not any(text in it for text in self._allowed)]

    @property
    def foreign_requests(self):
        own = (self.home, f"blob:{self.home}", "data:")
        return [url for url in self._requests if not url.startswith(own)]

    def allow(self, *texts):
        """Chromium itself logs each refused request, which some tests make on purpose."""
        self._allowed += texts

    def open(self, url):
        self.home = url.partition("#")[0]
        self.page.goto(url)
        return self.page

    def sign_in(self, url, token, route=None):
        self.open(f"{url}/#token={token}")
        expect(self.page.get_by_role("heading", name="Studies", exact=True)).to_be_visible()
        return self.go(route) if route else self.page

    def go(self, route):
        self.page.goto(f"{self.home}#/{route}")
        return self.page

    def second_page(self, route):
        """Opens another tab of the same browser profile, whose errors count as this one's."""
        page = self._watched(self.page.context.new_page())
        page.goto(f"{self.home}#/{route}")
        return page

    def _watched(self, page):
        page.on("console", lambda it: it.type == "error" and self._logged.append(it.text))
        page.on("pageerror", lambda error: self._logged.append(error.stack))
        return page

    def card(self, name):
        return self.page.get_by_role("region", name=name, exact=True)

    def press(self, name):
        """Clicks a button, in the open dialog if there is one."""
        dialog = self.page.get_by_role("dialog")
        within = dialog if dialog.count() else self.page
        within.get_by_role("button", name=name, exact=True).click()

    def drop(self, *paths):
        """Drags files or folders onto the page's drop zone, as the desktop would."""
        box = self.page.locator(".drop").bounding_box()
        data = {"items": [], "files": list(map(str, paths)), "dragOperationsMask": 1}
        session = self.page.context.new_cdp_session(self.page)
        for kind in ("dragEnter", "dragOver", "drop"):
            place = {"x": box["x"] + 20, "y": box["y"] + 20}
            session.send("Input.dispatchDragEvent", {"type": kind, "data": data, **place})

    def saved(self, button):
        """Presses a button, and gives the path of the file that it downloads."""
        with self.page.expect_download() as download:
            self.press(button)
        return download.value.path()

    def check_on_a_phone(self):
        """Unfolds the whole page, and checks that nothing lies off a screen of 375 pixels."""
        size = self.page.viewport_size
        self.page.set_viewport_size({"width": 375, "height": 667})
        self.page.evaluate("document.querySelectorAll('details').forEach(it => it.open = true)")
        self.frame()
        assert self.page.evaluate(_OFF_SCREEN) == [], self.page.url
        assert self.page.evaluate("document.documentElement.scrollWidth") == 375, self.page.url
        self.page.set_viewport_size(size)

    def front(self):
        """The numbers of the trials that are drawn as the front."""
        markers = self.page.locator("circle[data-trial]")
        return sorted(markers.evaluate_all("all => all.map(it => Number(it.dataset.trial))"))

    def click_trial(self, number):
        self.card("Front").locator(".plot").scroll_into_view_if_needed()
        self.frame()
        box = self.page.locator(f"circle[data-trial='{number}']").bounding_box()
        self.page.mouse.click(box["x"] + box["width"] / 2, box["y"] + box["height"] / 2)

    def shows(self, number):
        """Waits until the anatomy of this trial is drawn, and returns the four pictures."""
        expect(self.card("Anatomy")).to_contain_text(f"Trial {number} over the target")
        return self.pictures()

    def frame(self):
        self.page.evaluate(
            "new Promise(go => requestAnimationFrame(() => requestAnimationFrame(go)))"
        )

    def pictures(self):
        self.frame()
        digest = """all => all.map(canvas => [...canvas.toDataURL()].reduce(
            (sum, it) => (31 * sum + it.charCodeAt(0)) | 0, 0))"""
        return self.page.locator(".view canvas").evaluate_all(digest)
