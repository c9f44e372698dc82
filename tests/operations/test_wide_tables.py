"""The widest tables that the pages of results can have."""

from phantomfit_dose.embrace import AIMS
from phantomfit_reports.cohort import cohort_page, cohort_rows
from phantomfit_reports.pages import Table, render_page
from phantomfit_reports.provenance import Provenance
from tests.printing import Printout, opened

PROVENANCE = Provenance("1.0", {}, None, {})


def test_a_cohort_with_every_figure_subtracts_the_right_ones_and_prints_whole(tmp_path):
    figures = {"accumulated_gy": 112.5, "low_gy": 111.0, "high_gy": 114.0}
    figures |= {"added_gy": 125.0, "uniform_external_gy": 102.0}
    structures = [
        {"role": role, **{aim.figure: figures for aim in aims}} for role, aims in AIMS.items()
    ]
    course = {"structures": structures, "answer": {"meets": False}, "external": {"gy": 0}}
    course |= {"scans": [], "warnings": []}
    html = cohort_page(cohort_rows({f"P{n:03}": course for n in range(40)}), PROVENANCE)
    assert "<td>-12.5 (-12.5 to -12.5)</td><td>+10.5 (+10.5 to +10.5)</td>" in html
    (tmp_path / "cohort.html").write_text(html, encoding="utf-8")
    with opened(tmp_path / "cohort.html") as page:
        Printout(page, tmp_path / "cohort.pdf").assert_tables_are_whole()


def test_an_accumulation_with_every_column_and_a_long_name_prints_whole(tmp_path):
    cells = {
        "Structure": "Rectum_drawn_on_the_MR_of_the_second_implant_and_approved",
        "Figure": "D0.1cc",
        "Accumulated": "112.5",
        "95% interval": "108.3 to 116.7",
        "Added": "125.4",
        "Uniform beam": "102.6",
        "EMBRACE II": "90 to 95, minimum 85",
        "Chance of aim": "> 99%",
        "Chance within limit": "47%",
        "Standing": "beyond the limit, by addition",
    }
    values = {"notes": [], "limits": None, "uncertainties": {}, "alpha_beta": 3}
    values |= {"histograms": b"", "isodoses": b"", "totals": Table([*cells], [[*cells.values()]])}
    html = render_page("accumulation.html", "Accumulated dose", [], PROVENANCE, **values)
    (tmp_path / "accumulation.html").write_text(html, encoding="utf-8")
    with opened(tmp_path / "accumulation.html") as page:
        Printout(page, tmp_path / "accumulation.pdf").assert_tables_are_whole()
