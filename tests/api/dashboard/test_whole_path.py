"""From an empty server to a downloaded field, as a user goes, with real workers."""

import signal

import httpx
import numpy as np
import SimpleITK as sitk
from playwright.sync_api import expect

from tests.api.serving import bearer, signed_in, zipped
from tests.services import free_port, wait_for

RECORD_FRONTS = """() => {
    window.fronts = new Set();
    const note = () => fronts.add(
        [...document.querySelectorAll("circle[data-trial]")].map(it => it.dataset.trial).join());
    new MutationObserver(note).observe(document.body, {childList: true, subtree: true});
}"""


def test_upload_start_watch_pick_and_download(tab, background, case_folder, tmp_path):
    serve = ("serve", "--port", free_port(), "--workers")
    server = background(*serve, 0)
    url, token = signed_in(server)
    page = tab.sign_in(url, token)
    assert token not in page.url
    expect(page.get_by_text("No studies yet")).to_be_visible()
    expect(page.get_by_text("No worker is running.")).to_be_visible()

    page.get_by_role("link", name="Start with a case").click()
    expect(page.get_by_text("No cases yet")).to_be_visible()
    (tmp_path / "case.zip").write_bytes(zipped(case_folder))
    page.get_by_label("Zip of the case").set_input_files(tmp_path / "case.zip")
    tab.press("Upload")
    expect(page.locator(".view")).to_have_count(4)
    assert len(set(tab.pictures())) == 4

    page.get_by_label("Budget").fill("20")
    tab.press("Start study")
    expect(page.get_by_text("The study is held up.")).to_be_visible()
    expect(tab.card("Front")).to_contain_text("Waiting for the first completed trial.")
    page.evaluate(RECORD_FRONTS)
    assert tab.errors == []

    tab.allow("net::ERR_CONNECTION", "net::ERR_EMPTY_RESPONSE")
    server.end(signal.SIGTERM)
    expect(page.get_by_text("Connection lost.")).to_be_visible()
    background(*serve, 1)
    expect(page.get_by_text("Connection lost.")).to_be_hidden()

    expect(tab.card("Progress")).to_contain_text("20 of 20")
    expect(page.locator(".page-head .pill")).to_have_text("Completed")
    answer = httpx.get(f"{url}/v1/studies/1/front", headers=bearer(token), timeout=120).json()
    front = sorted(trial["number"] for trial in answer["items"])
    wait_for(lambda: tab.front() == front, "the server's front")
    # A reload would have lost this record.
    fronts = page.evaluate("[...fronts]")
    assert fronts[0] == ""
    assert len(fronts) > 1

    beaten = tab.card("Trials").get_by_role("row").filter(has_text="Completed").first
    beaten.get_by_role("button").click()
    before = tab.shows(beaten.get_by_role("button").inner_text().split()[1])
    picked = answer["items"][0]
    tab.click_trial(picked["number"])
    after = tab.shows(picked["number"])
    assert all(old != new for old, new in zip(before, after, strict=True))
    expect(tab.card("Selected trial")).to_contain_text(f"{picked['dice']['bladder']:.3f}")

    with page.expect_download() as download:
        tab.press("Displacement field")
    assert download.value.suggested_filename == f"study-1-trial-{picked['number']}-field.nii.gz"
    download.value.save_as(tmp_path / "field.nii.gz")
    field = sitk.GetArrayFromImage(sitk.ReadImage(tmp_path / "field.nii.gz"))
    assert field.shape[-1] == 3
    assert 5 < np.abs(field).max() < 300
