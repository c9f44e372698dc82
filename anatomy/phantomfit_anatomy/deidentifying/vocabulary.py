"""The words that are taken to name no person. Any other word in a file's name is replaced."""

import re
import unicodedata
from functools import lru_cache

from phantomfit_anatomy.organs import ORGAN_TABLE

_ORGANS = " ".join(organ.words for organ in ORGAN_TABLE.values())
_SITES = f"""{_ORGANS} uterus utero uterine baarmoeder gebarmutter gebaermutter corpus uteri cervix
    cervice zervix uterocervix vagina vaginal vagin scheide urethra urethral uretra uretre harnrohre
    harnroehre prostate prostaat prostata vesicles vesicle vesiculae seminalves samenblasen
    samenblase zaadblaasjes bones bone knochen botten body external korper koerper"""
_STEMS = f"""{_SITES} gtv ctv ptv target tumor tumour zielvolum doelvolum femur femoral sacrum
    coccyx ilium ischium pubis pelvi vertebra marrow muscle implant prosth node tandem uterin stift
    foley vesic vesik vescic urin ureth uretr harn ballon balloon anneau anillo ovoi colpostat lunar
    needle nadel naald aiguille aguja agulha recta rekta rekto"""
_STRUCTURES = """and urinary oar ct mr mri us mask seg label structure colon small large loop loops
    seminal ves sv prostatic prostatc gland pelvic pelvis bt brachy hdr pdr ebrt fx fr frac fraction
    insertion adapt adaptive gall wall neck prv point pt ring shell margin meso overlap minus hr ir
    lr high intermediate risk haut risque alto riesgo res residual itv cible sub excl excluding
    without not ohne zonder sans ln nodes nodal init initial fem head hip vertebrae vb intra iu iut
    sonde sonda idc dk cad ovoid ovoids needles channel applicator rv rvp icru rectal lt rt left
    right links rechts al ar"""
_FILES = """case course constants radial anisotropy transform parameters nii"""
_TABLES = """source moving floating fixed reference image scan points space frame to into onto from
    the ras lps anterior posterior superior inferior sup pos position coord coordinate system
    markups fiducial list defined false no grand total sum summe mean average um mm cm in deg sep
    dose rate constant active length radius distance gl gy cc ml"""
_SETTINGS = """format file images canal mesh tets refine phantom part model use contour sd landmarks
    invert whole auto true folder tables planned fractions notes structures align plan grid delivery
    delivered reason guess identity organs title prescription search dwells least lci lsi class keep
    modulation hot level names aims reported limits alpha beta clearance start physical eqd
    nucletron oncentra iridium cobalt co research synthetic"""
_USUAL = """rs rp rd re reg rtstruct rtplan rtdose rtss rtrecord struct ss pl do dicom dcm img im
    slice slices series study cbct pet export exports data cohort patient patients pat anon scans
    masks labels labelmap segmentation segmentations segment contours plans doses beam beams boost
    week day pre post before after first second new old final copy test demo truth pair pairs
    protocol protocols embrace ii sources flexisource gammamed plus mhdr along away theta cgy per
    centreline centerline line curve catheter cylinder marker full empty kidney liver spinal cord
    skin lung heart anus anal ovary parametrium penile bulb registration registrations rigid affine
    deformable bspline spline field dvf warp warped inverse forward backward composite generic
    matrix deformation displacement displacements positions velocities out output result results
    stage ants syn elastix transformix niftyreg plastimatch demons itk slicer greedy fsl voxelmorph
    mim velocity raystation eclipse monaco varian elekta of for with"""

_NEEDED = frozenset(" ".join((_STEMS, _STRUCTURES, _FILES, _TABLES, _SETTINGS)).split())
_KNOWN = _NEEDED | frozenset(_USUAL.split())
# Shorter words than these would spell many a name when they run together.
_JOINABLE = frozenset(it for it in _NEEDED if len(it) > 2 or it in ("hr", "ir", "ct", "mr"))
_LONGEST_COMPOUND = 40

STEMS = re.compile("|".join(sorted(set(_STEMS.split()), key=lambda it: (-len(it), it))))
"""A pattern for the stems that the readers recognize within a word, such as `ovoi` in Ovoide."""


def folded(text: str) -> str:
    """Put the text in lower case and remove its accents, which is how words are compared."""
    return re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", text)).casefold()


def is_needed(word: str) -> bool:
    """Say whether a reader interprets this folded word, so that replacing it may change results."""
    return word in _NEEDED or (len(word) == 1 and word.isascii())


@lru_cache(maxsize=4096)
def is_known(word: str) -> bool:
    """Say whether a folded word is in the vocabulary, or is a compound such as bladderwall."""
    if word in _KNOWN or is_needed(word):
        return True
    if len(word) > _LONGEST_COMPOUND:
        return False
    ends = [0]
    for end in range(1, len(word) + 1):
        if any(word[start:end] in _JOINABLE for start in ends):
            ends.append(end)
    return ends[-1] == len(word)
