"""Cases with a rectum, sigmoid and bowel: what is ordinary, and what is refused."""

import dataclasses

import numpy as np
import pytest

from phantomfit_anatomy.case.checks import check_case
from phantomfit_anatomy.grid import union
from phantomfit_anatomy.readers.files import InputFile
from phantomfit_common.errors import InputError


@pytest.fixture
def warnings_of(clinical, clinical_file):
    """Checks the case with some of its source's and its target's masks replaced."""

    def check(source=(), target=()):
        file = InputFile.at(clinical_file)
        masks = {"source": clinical.source | dict(source), "target": clinical.target | dict(target)}
        check_case(file, dataclasses.replace(clinical, **masks))
        return "\n".join(file.warnings)

    return check


def swapped(masks, first, second):
    return {first: masks[second], second: masks[first]}


def raised(mask, mm):
    return mask.moved(np.eye(4) + np.outer([0, 0, mm, 0], [0, 0, 0, 1]))


def test_far_overlapping_and_parted_organs_are_ordinary(clinical, warnings_of):
    assert warnings_of() == ""
    changes = [
        {
            "bowel": union([raised(masks["bowel"], 80), raised(masks["bowel"], 140)]),
            "sigmoid": raised(masks["sigmoid"], -6),
        }
        for masks in (clinical.source, clinical.target)
    ]
    assert warnings_of(*changes) == ""


@pytest.mark.parametrize(
    "pair",
    [
        ("bladder", "vagina_uterus"),
        ("bladder", "rectum"),
        ("vagina_uterus", "rectum"),
        ("rectum", "sigmoid"),
    ],
    ids="-".join,
)
def test_swapped_labels_are_named(clinical, warnings_of, pair):
    source, target = (swapped(masks, *pair) for masks in (clinical.source, clinical.target))
    refused = [(source, {}), ({}, target)]
    if "vagina_uterus" in pair:
        refused.append((source, target))
    else:
        assert f"{pair[0]}: are the labels swapped?" in warnings_of(source, target)
    for changes in refused:
        with pytest.raises(InputError, match="swapped") as caught:
            warnings_of(*changes)
        assert all(organ in str(caught.value) for organ in pair)


def test_a_label_given_twice_is_refused_but_a_bowel_bag_is_not(clinical, warnings_of):
    masks = clinical.source
    with pytest.raises(InputError, match=r"source\.sigmoid lies mostly inside its rectum"):
        warnings_of({"sigmoid": masks["rectum"]})
    with pytest.raises(InputError, match=r"source\.bladder lies mostly inside its rectum"):
        warnings_of({"rectum": union(list(masks.values()))})
    bag = union([masks["bowel"], masks["sigmoid"], raised(masks["bladder"], 90)])
    assert "sigmoid lies mostly inside its bowel" in warnings_of({"bowel": bag})


def test_an_organ_from_elsewhere_is_noticed(clinical, warnings_of):
    bowel = clinical.source["bowel"]
    assert "mm from target.bowel" in warnings_of({"bowel": raised(bowel, 130)})
    with pytest.raises(InputError, match=r"source\.bowel lies \d+ mm from the applicator"):
        warnings_of({"bowel": raised(bowel, 400)})
