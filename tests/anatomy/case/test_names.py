"""Organs are found by their names."""

import pytest

from phantomfit_anatomy.case.names import match_hr_ctv, match_organ, match_uterine, named_part
from phantomfit_anatomy.readers.structures import Description


def regions(names):
    return [Description(name, None, "region") for name in names.split("|")]


def joined(found):
    return "|".join(option.name for option in found)


@pytest.mark.parametrize(
    ("organ", "names", "expected", "sure"),
    [
        ("bladder", "Gallbladder|Bladder_Wall|urinary_bladder", "urinary_bladder", True),
        ("bladder", "Rektum|HARNBLASE", "HARNBLASE", True),
        ("bladder", "Bladder|Bladder1", "Bladder|Bladder1", False),
        ("bladder", "Bladder_full|BladderWall", "Bladder_full", False),
        ("rectum", "Mesorectum|Rectum_Wall|REKTUM", "REKTUM", True),
        ("rectum", "Rectosigmoid|Recto-vaginal point", "Rectosigmoid", False),
        ("rectum", "Rectum_BT1|Rectum-PTV|Rectum in PTV", "Rectum_BT1", True),
        ("sigmoid", "Colon_Sigmoid|Colon", "Colon_Sigmoid", True),
        ("bowel", "Dünndarm|Enddarm", "Dünndarm", True),
        ("bowel", "SmallBowel|Bowel_Bag", "SmallBowel", True),
        ("vagina_uterus", "Utérus|Vagin|CTV_Cervix", "Utérus|Vagin", True),
        ("vagina_uterus", "VaginaUterus|Rectum", "VaginaUterus", True),
        ("vagina_uterus", "Vagina|HR-CTV", "Vagina", False),
        ("vagina_uterus", "cervical vertebral column|1", "", False),
    ],
)
def test_organs_are_matched_by_their_usual_names(organ, names, expected, sure):
    found, certain = match_organ(organ, regions(names))
    assert (joined(found), certain) == (expected, sure)


@pytest.mark.parametrize(
    "name",
    ["HR-CTV", "HRCTV", "CTV_HR", "CTV-HR", "CTVhr", "hr ctv 2", "CTV-T_HR", "High Risk CTV"],
)
def test_the_hr_ctv_is_told_from_the_other_target_volumes(name):
    others = "IR-CTV|CTV_IR|CTVir|GTV|GTVres|HR-GTV|CTV|PTV_HR|HRCTV+IRCTV|HR-CTV-GTV|Urethra CTV"
    assert match_hr_ctv(regions(others)) == ([], False)
    assert match_hr_ctv(regions(f"{others}|{name}")) == (regions(name), True)


@pytest.mark.parametrize(
    ("source", "target", "chosen", "part"),
    [
        ("Uterus|HR-CTV", "Uterus|HR-CTV", "Uterus", "uterus"),
        ("Uterus|Vagina|HR-CTV", "Uterus|Vagina", "Uterus|Vagina", "whole"),
        ("Uterus|Vagina", "Uterus", "Uterus", "uterus"),
        ("Uterus|HR-CTV", "Vagina|HR-CTV", "HR-CTV", "hr-ctv"),
        ("Cervix|Vagina", "Cervix", "Cervix", "cervix"),
        ("Cervix uteri", "Cervix uteri|GTV", "Cervix uteri", "cervix"),
    ],
)
def test_both_scans_get_the_same_part(source, target, chosen, part):
    for likely, sure in match_uterine([regions(source), regions(target)]):
        assert (joined(likely), sure, named_part(likely)) == (chosen, True, part)


def test_doubtful_volumes_are_asked_about_and_numbers_tell_no_part():
    twice, qualified = match_uterine([regions("HRCTV1|HRCTV2"), regions("CTV-HR_old")])
    assert (twice, qualified) == (
        (regions("HRCTV1|HRCTV2"), False),
        (regions("CTV-HR_old"), False),
    )
    assert named_part(regions("2")) is named_part(regions("Uterus|7")) is None
