import pytest

from phantomfit_phantom.validation.verdict import judge_fit, notes_on
from tests.phantom.pairs import (
    clinical,
    fitted,
    misaligned,
    onto_itself,
    two_organs,
    verdict_on,
    weighed,
    whole,
    with_moved,
)


@pytest.mark.parametrize("case", [clinical, whole, lambda: onto_itself(two_organs(clinical()))])
def test_a_sound_fit_is_good(case):
    assert verdict_on(case()) == ("good", [])


@pytest.mark.parametrize(
    ("how", "sign"),
    [
        ({"shift": (30, 0, 0)}, "All tissue moved"),
        ({"degrees": (0, 0, 40)}, "turned together"),
    ],
)
def test_a_wrong_transform_is_named_though_the_outlines_agree(how, sign):
    case = misaligned(two_organs(clinical()), **how)
    assert min(fitted(case)[2].dice.values()) > 0.95
    level, reasons = verdict_on(case)
    assert level != "good"
    assert any(sign in it and "source.transform" in it for it in reasons)


@pytest.mark.parametrize(
    ("stretch", "sign"),
    [
        ((0.7, 0.7, 0.7), "cc, which is more than deformation can explain"),
        ((1.3, 0.6, 1.3), "stretched"),
    ],
)
def test_an_organ_of_another_shape_is_named_though_the_outlines_agree(stretch, sign):
    case = with_moved(two_organs(clinical()), "vagina_uterus", stretch=stretch)
    assert min(fitted(case)[2].dice.values()) > 0.9
    level, reasons = verdict_on(case)
    assert level != "good"
    assert any(sign in it and "one patient" in it for it in reasons)


def test_outlines_that_disagree_are_poor():
    phantom = fitted(clinical())[0]
    level, reasons = judge_fit(phantom, phantom.nodes)
    assert level == "poor"
    assert "The bladder has a Dice of" in reasons[0]
    assert "phantomfit refine" in reasons[0]


def test_a_fold_is_poor():
    phantom, trial, refined = fitted(clinical())
    nodes, (a, b, *_) = refined.nodes.copy(), phantom.organ_tets("rectum")[0]
    nodes[[a, b]] = nodes[[b, a]]
    level, reasons = judge_fit(phantom, trial.nodes, refined=nodes)
    assert (level, reasons[0][:16]) == ("poor", "The rectum folds")


@pytest.mark.parametrize(
    ("facts", "level", "words"),
    [
        ({"infeasible_share": 0.3}, "doubtful", "30% of the trials were infeasible"),
        ({"infeasible_share": 0.7}, "poor", "narrow the search"),
        ({"parameters": {"depth": 5}, "ranges": {"depth": (-5, 5)}}, "doubtful", "Widen"),
        ({"parameters": {"roll": -60}, "ranges": {"roll": (-60, 60)}}, "doubtful", "not suit"),
        ({"refinement_failure": "no rest"}, "doubtful", "The refinement failed: no rest"),
    ],
)
def test_a_troubled_search_lowers_the_verdict_of_a_fit_without_uncertainty(facts, level, words):
    verdict = verdict_on(clinical(), weighed=None, **facts)
    assert (verdict.level, len(verdict.reasons)) == (level, 1)
    assert words in verdict.reasons[0]


def test_a_fit_that_has_weighed_its_evidence_is_not_blamed_for_its_search():
    facts = {"parameters": {"depth": 5}, "ranges": {"depth": (-5, 5)}, "infeasible_share": 0.7}
    phantom, _, refined = fitted(clinical())
    # The source as it lies stands for a trial with a poor Dice.
    arguments = {"refined": refined.nodes, **facts}
    assert any(
        "only to a Dice" in it for it in judge_fit(phantom, phantom.nodes, **arguments).reasons
    )
    assert judge_fit(phantom, phantom.nodes, weighed=weighed(clinical()), **arguments) == (
        "good",
        [],
    )
    notes = " ".join(notes_on(weighed(clinical()), **facts))
    assert "70% of the trials were infeasible" in notes
    assert "Widen" in notes


def test_no_padding_is_no_bound():
    facts = {"parameters": {"padding_1": 0}, "ranges": {"padding_1": (0, 40)}}
    assert verdict_on(whole(), weighed=None, **facts).level == "good"


def test_a_study_with_nothing_to_judge_is_never_good():
    phantom = fitted(whole())[0]
    assert judge_fit(phantom, None).level == "poor"
    scores = {"bladder": 0.99, "vagina_uterus": 0.99}
    assert judge_fit(phantom, None, dice=scores).level == "doubtful"


def test_scans_that_no_trial_can_join_may_be_of_two_patients():
    phantom = fitted(whole())[0]
    assert "one patient" in judge_fit(phantom, None, infeasible_share=1.0).reasons[0]
    assert "one patient" not in judge_fit(phantom, None).reasons[0]
