"""Uploading a planning system's export as a case."""

from playwright.sync_api import expect

from phantomfit_operations.courses import synthetic
from tests.api.serving import zipped
from tests.operations.courses.making import EXTERNAL, LAST, edited, scan


def without_a_slice_of_the_bladder(structures):
    contours = structures.ROIContourSequence[0].ContourSequence
    del contours[len(contours) // 2]


def test_a_warning_outlasts_a_reload_and_a_second_upload_names_the_first(tab, site, tmp_path):
    source, target = scan(tmp_path, EXTERNAL), scan(tmp_path, LAST)
    synthetic.write_implant(target)
    synthetic.write_rigid_registration(source, target)
    edited(source.folder / "RS.dcm", without_a_slice_of_the_bladder)
    files = {str(it.relative_to(tmp_path)): it.read_bytes() for it in tmp_path.glob("*/R*.dcm")}
    file = {"name": "export.zip", "mimeType": "application/zip", "buffer": zipped(files)}
    page = tab.sign_in(site.url, site.token)

    def upload(name):
        tab.go("cases").get_by_label("Zip of the case").set_input_files(file)
        page.get_by_label("Name").fill(name)
        tab.press("Upload")
        expect(page.get_by_role("heading", name="first name")).to_be_visible()

    upload("first name")
    gap = page.locator(".notice.warning").filter(has_text="Bladder: filled 1 gap(s)")
    older = page.locator(".notice").filter(has_text="No new case was made.")
    expect(gap).to_be_visible()
    expect(older).to_have_count(0)
    expect(page.locator(".page-head")).to_contain_text("HR-CTV")
    page.reload()
    expect(gap).to_be_visible()

    number = page.url.rpartition("/")[2]
    upload("second name")
    expect(older).to_contain_text(f"the same geometry as case {number}, “first name”")
    tab.press("Delete")
    expect(page.get_by_role("dialog")).to_contain_text(f"Delete case {number}, “first name”?")
    tab.press("Delete the case")
    expect(tab.card("Upload a case")).to_be_visible()
