"""Reads a protocol's TOML file."""

import re
from pathlib import Path
from typing import Any

from phantomfit_anatomy.readers.files import InputFile
from phantomfit_anatomy.readers.toml_files import checked_table, read_toml
from phantomfit_common.arguments import argument
from phantomfit_common.errors import InputError
from phantomfit_dose.accumulation import read_external
from phantomfit_dose.biology import ORGAN_ALPHA_BETA_GY, TARGET_ALPHA_BETA_GY
from phantomfit_dose.embrace import POINT_AIMS
from phantomfit_dose.planning.protocols import Aim, Level, Protocol, Rule

BUILT_IN = {path.stem: path for path in sorted(Path(__file__).parent.glob("*.toml"))}

_TOP = ("title", "dose", "prescription", "external", "search", "dwells", "structures", "points")
_SEARCH = ("least_lci", "least_lsi", "class_lci")
_DWELLS = ("margin_mm", "keep_planned", "modulation", "hot_level", "hot_cc")
_RULE = ("names", "aims", "reported", "limits", "alpha_beta", "clearance_mm", "start")
_NUMBER = r"(\d{1,6}(?:\.\d{1,6})?)"
_AIM = re.compile(rf"([dv])(?:{_NUMBER}(%|cc|gy)?)?([<>])=?{_NUMBER}(%|cc|gy)")
_SPELLINGS = {"≥": ">", "≤": "<", "−": "-", "cm3": "cc", "cm³": "cc", "ml": "cc", ",": "."}
_MOST = 1e6


def read_protocol(name: str) -> Protocol:
    """Read a built-in protocol by its name, or a protocol file by its path. Raises `InputError`."""
    path = BUILT_IN.get(re.sub(r"[ _]", "-", name.lower()), Path(name))
    if not path.exists():
        raise InputError(
            f"{argument('protocol', name)}: choose {' or '.join(BUILT_IN)}, or name a file"
        )
    file = InputFile(path) if path in BUILT_IN.values() else InputFile.at(path)
    top = checked_table(file, read_toml(file, "protocol"), "", _TOP)
    search = checked_table(file, top.get("search", {}), "search", _SEARCH)
    dwells = checked_table(file, top.get("dwells", {}), "dwells", _DWELLS)
    if (kind := _plain(top.get("dose", "physical"))) not in ("physical", "eqd2"):
        raise file.error(f'dose must be "physical" or "eqd2", not {top["dose"]!r}')
    in_eqd2 = kind == "eqd2"
    if "external" in top and not in_eqd2:
        raise file.error('external beam can be added only with dose = "eqd2"')
    if not isinstance(keep_planned := dwells.get("keep_planned", False), bool):
        raise file.error("dwells.keep_planned must be true or false")
    prescription = top.get("prescription")
    if isinstance(prescription, str):
        prescription = _plain(prescription).removesuffix("gy")
    protocol = Protocol(
        title=str(top.get("title", "Your own protocol")),
        in_eqd2=in_eqd2,
        prescription_gy=None
        if prescription is None
        else _number(file, prescription, "prescription", 0.1, 200),
        external=read_external(str(top.get("external", 0)), f"{file.name}: external"),
        rules=(*_rules(file, top, "structures"), *_rules(file, top, "points")),
        least_lci=_number(file, search.get("least_lci", -5), "search.least_lci", -100, -0.1),
        least_lsi=_level(file, search.get("least_lsi", "-5 Gy"), "search.least_lsi", sign=-1),
        class_lci=tuple(
            _number(file, it, "search.class_lci", -100, 100)
            for it in _listed(search.get("class_lci", [0]))
        ),
        margin_mm=_number(file, dwells.get("margin_mm", 5), "dwells.margin_mm", 0, 100),
        keep_planned=keep_planned,
        modulation=_number(file, dwells.get("modulation", 1.5), "dwells.modulation", 0.01, _MOST),
        hot_level=_level(file, dwells.get("hot_level", "200%"), "dwells.hot_level"),
        hot_cc=_number(file, dwells.get("hot_cc", 1), "dwells.hot_cc", 0.1, _MOST),
    )
    _check(file, protocol)
    return protocol


def _check(file: InputFile, protocol: Protocol) -> None:
    """Refuse a protocol with no target, with a repeated key, or with aims in unsuitable units."""
    if not any(aim.above and aim.counted for it in protocol.rules for aim in it.aims) or not any(
        rule.is_target for rule in protocol.rules
    ):
        raise file.error('needs a target: a structure with an aim such as "V100 > 95%"')
    if len(keys := [rule.key for rule in protocol.rules]) != len(set(keys)):
        raise file.error(f"{max(keys, key=keys.count)} is given twice")
    for rule in protocol.rules:
        for aim in (*rule.aims, *rule.limits):
            if protocol.in_eqd2 and not aim.level.in_gy:
                raise file.error(f"{rule.key}: {aim.text} must be in Gy, since doses are EQD2")
            unlike = rule.is_point or aim.in_cc
            if aim.above and aim.counted and unlike and protocol.covers_by_volume:
                raise file.error(
                    f"{rule.key}: {aim.text} cannot be compared with the aims that are shares of a"
                    " volume. Write every coverage aim as a dose, such as D95 > 100%"
                )


def _rules(file: InputFile, top: dict[str, Any], section: str) -> list[Rule]:
    if not isinstance(tables := top.get(section, {}), dict):
        raise file.error(f"{section} must be sections, such as [{section}.name]")
    return [_rule(file, section, key, table) for key, table in tables.items()]


def _rule(file: InputFile, section: str, key: str, written: Any) -> Rule:
    """Read the table of one structure or point into a rule."""
    where, is_point = f"{section}.{key}", section == "points"
    table = checked_table(file, written, where, _RULE)
    aims = tuple(
        _aim(file, where, text, is_point=is_point, counted=kind == "aims")
        for kind in ("aims", "reported")
        for text in _listed(table.get(kind, []))
    )
    if not aims:
        raise file.error(f"{where} has no aims")
    limits = tuple(
        _aim(file, where, text, is_point=is_point, counted=False)._replace(is_limit=True)
        for text in _listed(table.get("limits", []))
    )
    start = [_level(file, it, f"{where}.start") for it in _listed(table.get("start", []))]
    if start and (len(start) != 2 or start[0].in_gy != start[1].in_gy or start[0] >= start[1]):
        raise file.error(f'{where}.start must be two rising doses, such as ["60%", "100%"]')
    usual = TARGET_ALPHA_BETA_GY if any(aim.above for aim in aims) else ORGAN_ALPHA_BETA_GY
    clearance = table.get("clearance_mm")
    plain_key = re.sub(r"[\W_]+", "-", key.lower()).strip("-") or key
    usual_names = POINT_AIMS[plain_key].names if is_point and plain_key in POINT_AIMS else ()
    return Rule(
        key=plain_key,
        names=(*map(str, _listed(table.get("names", []))), key, *usual_names),
        aims=aims,
        limits=limits,
        is_point=is_point,
        alpha_beta=_number(file, table.get("alpha_beta", usual), f"{where}.alpha_beta", 0.1, 100),
        clearance_mm=None
        if clearance is None
        else _number(file, clearance, f"{where}.clearance_mm", 0, 50),
        start=(start[0], start[1]) if start else None,
    )


def _aim(file: InputFile, where: str, text: Any, *, is_point: bool, counted: bool) -> Aim:
    """Parse an aim such as "V100 > 95%", or "D < 65 Gy" for a point."""
    examples = '"D < 65 Gy"' if is_point else '"V100 > 95%", "D90 > 85 Gy" or "D2cc < 74%"'
    fault = file.error(f"{where}: {text!r} is no aim. Write it as {examples}")
    if not (match := _AIM.fullmatch(_plain(text))) or (match[2] is None) != is_point:
        raise fault
    above, by_volume = match[4] == ">", match[1] == "v"
    # Of several points, the least dose counts towards coverage and the greatest towards sparing.
    first = (100.0 * above if is_point else float(match[2]), match[3] or "%")
    second = (float(match[5]), match[6])
    (dose, dose_unit), (volume, volume_unit) = (first, second) if by_volume else (second, first)
    if dose_unit == "cc" or volume_unit == "gy" or not dose or (is_point and by_volume):
        raise fault
    if not is_point and (not volume or (volume_unit == "%" and volume > 100)):
        raise file.error(f"{where}: the volume in {text!r} must be above 0, and at most 100%")
    level = Level(dose, dose_unit == "gy")
    return Aim(
        " ".join(text.split()), above, level, volume, volume_unit == "cc", by_volume, counted
    )


def _level(file: InputFile, value: Any, where: str, sign: int = 1) -> Level:
    """Parse a dose in Gy or in percent, which must have the given sign."""
    minus = "-" * (sign < 0)
    match = re.fullmatch(rf"{minus}{_NUMBER}(%|gy)", _plain(value))
    if not match or not float(match[1]):
        raise file.error(f'{where} must be a dose such as "{minus}20%" or "{minus}5 Gy"')
    return Level(sign * float(match[1]), match[2] == "gy")


def _number(file: InputFile, value: Any, where: str, low: float, high: float) -> float:
    try:
        if low <= (number := float(_plain(value))) <= high:
            return number
    except ValueError:
        pass
    raise file.error(f"{where} must be a number from {low:g} to {high:g}, not {value!r}")


def _plain(value: Any) -> str:
    """Normalize a value to lower-case text, without spaces or variant signs and units."""
    text = "".join(str(value).lower().split())
    for written, meant in _SPELLINGS.items():
        text = text.replace(written, meant)
    return text


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]
