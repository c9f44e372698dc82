"""A change that a colleague makes while a dialog is open is shown, and not overwritten."""

import pytest
from playwright.sync_api import expect

from phantomfit_studies.life_cycle import control
from tests.api.dashboard.test_pages import open_study


@pytest.fixture
def study(site, tab):
    tab.allow("status of 409")
    study = site.finish_own(lambda x, y: (x, y), [(0, 1), (1, 0)])
    yield control.choose_trial(site.database, study.id, 0, "first thoughts")
    control.delete_study(site.database, study.id)


def test_a_colleagues_choice_is_replaced_or_cleared_only_once_it_was_shown(tab, site, study):
    dialog = open_study(tab, site, study).get_by_role("dialog")

    def choice():
        return site.current(study).chosen_trial, site.current(study).chosen_note

    tab.press("Edit note")
    dialog.get_by_label("Note").fill("mine")
    control.choose_trial(site.database, study.id, 1, "theirs")
    tab.press("Save")
    expect(dialog).to_contain_text("It is now trial 1, with the note: theirs")
    assert choice() == (1, "theirs")
    tab.press("Save")
    expect(dialog).to_have_count(0)
    assert choice() == (0, "mine")

    tab.press("Clear")
    control.choose_trial(site.database, study.id, 0, "mine, and theirs")
    tab.press("Clear")
    expect(dialog).to_contain_text("mine, and theirs")
    assert choice() == (0, "mine, and theirs")
    tab.go("projects")


def test_an_extension_after_a_colleagues_says_so_and_then_adds_to_it(tab, site, study):
    dialog = open_study(tab, site, study).get_by_role("dialog")
    tab.press("Extend")
    control.extend_study(site.database, study.id, 102)
    tab.press("Extend")
    expect(dialog).to_contain_text("changed from 2 to 102, so nothing was added")
    tab.press("Extend")
    expect(tab.card("Progress")).to_contain_text("2 of 202")
    tab.go("projects")
