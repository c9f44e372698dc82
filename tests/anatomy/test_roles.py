"""What a structure is taken to be, from its name and its interpreted type."""

import pytest

from phantomfit_anatomy.roles import identify


@pytest.mark.parametrize(
    ("name", "dicom_type", "kind", "role"),
    [
        ("Prostatic urethra", "", "organ", "urethra"),
        ("Urethra_Prostatc", "ORGAN", "organ", "urethra"),
        ("Prostate urethra", "", "organ", "urethra"),
        ("Prostate", "ORGAN", "target", "prostate"),
        ("SeminalVes_L", "", "target", "vesicles"),
        ("Bladder-CTV", "", "organ", None),
        ("Bladder - PTV_4500", "", "organ", None),
        ("Rectum minus PTV", "", "organ", None),
        ("Bowel_sub_PTV", "", "organ", None),
        ("Rectum in PTV", "", "organ", None),
        ("Bladder wall", "", "organ", None),
        ("Mesorectum", "", "organ", None),
        ("PTV-Rectum", "", "target", None),
        ("HR-CTV-GTV", "", "target", None),
        ("CTV_Bladder", "", "target", None),
        ("Cervix-CTV", "", "target", None),
        ("Zielvolumen", "", "target", None),
        ("Boost", "PTV", "target", None),
        ("HR", "CTV", "target", "hr-ctv"),
        ("HR-CTV", "ORGAN", "target", "hr-ctv"),
        ("CTV-T_HRadapt", "CTV", "target", "hr-ctv"),
        ("CTV-T_HRadapt_BT2", "", "target", "hr-ctv"),
        ("CTV-T_HRinit", "CTV", "target", None),
        ("CTV-T_IRadapt", "", "target", "ir-ctv"),
        ("IR CTV", "", "target", "ir-ctv"),
        ("GTV-Tres", "GTV", "target", "gtv"),
        ("GTVres_BT1", "", "target", "gtv"),
        ("GTV-N1", "GTV", "target", None),
        ("GTV-T_init", "GTV", "target", None),
        ("Rectum_BT1", "", "organ", "rectum"),
        ("Rectum", "CONTROL", "organ", "rectum"),
        ("Blase fx2", "", "organ", "bladder"),
        ("Colon_Sigmoid", "ORGAN", "organ", "sigmoid"),
        ("Bag_Bowel", "ORGAN", "organ", "bowel"),
        ("Femur_Head_L", "ORGAN", "organ", None),
        ("BODY", "EXTERNAL", "other", "body"),
        ("Couch", "SUPPORT", "other", None),
    ],
)
def test_a_structure_by_itself(name, dicom_type, kind, role):
    assert identify([(name, dicom_type)])[0][:2] == (kind, role)


def test_structures_are_read_together():
    bowel, bag, uterus, _ = identify(
        [(name, "") for name in ("Bowel", "Bag_Bowel", "Uterus", "GTV")]
    )
    assert (bowel.role, bag.role, uterus.kind) == ("bowel", None, "organ")
    assert identify([("Uterus", "")])[0].kind == "target"


@pytest.mark.parametrize(
    ("name", "dicom_type", "is_guessed"),
    [
        ("Bladder_BT1", "", False),
        ("HR-CTV", "CTV", False),
        ("Bag_Bowel", "ORGAN", True),
        ("ROI 7", "", True),
        ("Bladder", "PTV", True),
        ("Prostate", "ORGAN", True),
    ],
)
def test_a_guess_is_marked(name, dicom_type, is_guessed):
    assert bool(identify([(name, dicom_type)])[0].guess) == is_guessed
