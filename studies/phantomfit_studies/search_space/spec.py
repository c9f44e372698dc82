"""The request for a study, and the variables and points that follow from it."""

import difflib
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Annotated, Any, Self

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, ValidationError, model_validator

from phantomfit_anatomy.case import ORGANS
from phantomfit_common.errors import InputError
from phantomfit_optimizer.algorithm import BATCH_SIZE
from phantomfit_optimizer.problems import get_problem
from phantomfit_optimizer.registry import DEFAULT_ALGORITHM
from phantomfit_phantom.model import OWN_ENGINES
from phantomfit_studies.search_space.case_variables import LIMITS, case_variables
from phantomfit_studies.search_space.optimizer_view import coordinate
from phantomfit_studies.storage.frozen_rows import BUILTIN, EXTERNAL, Variable
from phantomfit_studies.storage.storable import plain_text
from phantomfit_studies.storage.tables import MAX_ID

if TYPE_CHECKING:
    from phantomfit_phantom.meshed import Phantom

MAX_BUDGET = 1_000_000
MAX_VARIABLES = 200
MAX_MAGNITUDE = 1e100
"""Of a bound or an objective, so that squares and volumes of them stay finite."""
NAME_PATTERN = r"^[A-Za-z0-9_][A-Za-z0-9_.-]{0,63}$"

Name = Annotated[str, Field(pattern=NAME_PATTERN)]
Label = Annotated[str, Field(max_length=200), AfterValidator(plain_text)]
Number = Annotated[float, Field(ge=-MAX_MAGNITUDE, le=MAX_MAGNITUDE, allow_inf_nan=False)]
Id = Annotated[int, Field(ge=1, le=MAX_ID)]
Priority = Annotated[int, Field(ge=-100, le=100)]
Delay = Annotated[float, Field(ge=0, le=3600, allow_inf_nan=False)]


class VariableSpec(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)

    name: Name
    low: Number
    high: Number
    unit: Label = ""
    initial: tuple[Number, Number] | None = Field(
        None, description="The range in which the search starts. By default, all of it."
    )


class StudySpec(BaseModel):
    """A study of a case, of a test problem, or of the caller's own variables."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    name: Label | None = Field(None, description="By default, that of the case or the problem.")
    case_id: Id | None = None
    problem: Name | None = Field(None, description="A test problem, such as zdt1.")
    dimensions: int | None = Field(
        None, ge=1, le=MAX_VARIABLES, description="The test problem's number of variables."
    )
    delay_seconds: tuple[Delay, Delay] | None = Field(
        None,
        description="Each trial of the test problem sleeps for a time between these two, "
        "to rehearse a cluster.",
    )
    variables: list[VariableSpec] | None = Field(
        None, min_length=1, max_length=MAX_VARIABLES, description="Your own simulator's inputs."
    )
    objectives: list[Name] | None = Field(
        None,
        min_length=1,
        max_length=10,
        description="Names of your own simulator's outputs, all minimized. By default f1 and f2.",
    )
    engine: Name | None = Field(
        None,
        description="builtin, sofa, a name that a worker registers, or external for ask and tell. "
        "By default external for your own variables, and otherwise builtin.",
    )
    budget: int = Field(300, ge=1, le=MAX_BUDGET, description="The number of trials.")
    seed: int = Field(0, ge=0, le=2**63 - 1)
    algorithm: Name = DEFAULT_ALGORITHM
    options: dict[str, Any] = Field({}, description="The algorithm's options.")
    batch_size: int = Field(BATCH_SIZE, ge=1, le=1000)
    overlap: bool = Field(
        False,
        description="Propose while trials run. Workers stay busy, but the trials then depend on "
        "timing as well as on the seed.",
    )
    fixed: dict[Name, Number] = Field({}, description="Parameters held at one value.")
    bounds: dict[Name, tuple[Number, Number]] = Field({}, description="Narrowed ranges.")
    points: list[dict[Name, Number]] = Field(
        [], max_length=1000, description="Hand-picked points to run first, within the budget."
    )
    start_from: Id | None = Field(
        None,
        description="An earlier study of the same thing on the same engine. Its trials that lie "
        "in this study's ranges are taken over, and use no budget. This study takes its model.",
    )
    refine: bool = Field(
        True,
        description="For a case: when the study completes, refine the chosen trial, or else the "
        "one with the best mean Dice.",
    )
    project: Name | None = Field(
        None,
        description="By default that of the case or of start_from, or else the token's own.",
    )
    priority: Priority = Field(
        0, description="Within its project, higher ones get slots first, and equal ones share them."
    )

    @model_validator(mode="after")
    def _is_of_one_thing(self) -> Self:
        if sum(it is not None for it in (self.case_id, self.problem, self.variables)) != 1:
            raise ValueError("give exactly one of case_id, problem and variables")
        if self.problem is None and (self.dimensions or self.delay_seconds):
            raise ValueError("dimensions and delay_seconds belong to a test problem")
        if self.variables is None and self.objectives is not None:
            raise ValueError("objectives can be named only for your own variables")
        if self.variables is not None and self.engine in OWN_ENGINES:
            raise ValueError(f"engine {self.engine} cannot run your own variables")
        if self.problem is not None and self.engine in OWN_ENGINES and self.engine != BUILTIN:
            raise ValueError(f"engine {self.engine} cannot run a test problem")
        return self

    @property
    def engine_name(self) -> str:
        return self.engine or (BUILTIN if self.variables is None else EXTERNAL)


def study_spec(**values: Any) -> StudySpec:
    """Like `StudySpec(...)`, but a bad value raises `InputError`."""
    try:
        return StudySpec(**values)
    except ValidationError as error:
        first = error.errors()[0]
        where = ".".join(map(str, first["loc"]))
        message = first["msg"].removeprefix("Value error, ")
        raise InputError(f"{where}: {message}" if where else message) from None


def resolve_space(
    spec: StudySpec, phantom: "Phantom | None" = None
) -> tuple[list[Variable], list[str]]:
    """The study's variables, narrowed and fixed, and the names of its objectives.

    `phantom` is that of the case, in the study's model.
    """
    variables, objectives = _whole_space(spec, phantom)
    names = [variable.name for variable in variables]
    for kind, given in (("variable", names), ("objective", objectives)):
        if twice := [name for name in given if given.count(name) > 1]:
            raise InputError(f"{kind} {twice[0]} is named twice")
    if both := sorted(spec.fixed.keys() & spec.bounds.keys()):
        raise InputError(f"{both[0]} is both fixed and narrowed")
    ranges = spec.bounds | {name: (value, value) for name, value in spec.fixed.items()}
    _require_known(ranges, names)
    variables = [
        _narrowed(
            it, LIMITS[it.name] if spec.case_id else it, *ranges.get(it.name, (it.low, it.high))
        )
        for it in variables
    ]
    if all(variable.fixed for variable in variables):
        raise InputError("every parameter is fixed: leave at least one to search")
    return variables, objectives


def complete_point(variables: Sequence[Variable], given: Mapping[str, float]) -> dict[str, float]:
    """Every variable's value, in order. One that is fixed or has a default may be left out."""
    _require_known(given, [variable.name for variable in variables])
    values = {it.name: it.low for it in variables if it.fixed}
    for it in variables:
        if it.default is not None and it.low <= it.default <= it.high:
            values[it.name] = it.default
    values.update(given)
    if missing := [it.name for it in variables if it.name not in values]:
        raise InputError(f"the point gives no value for {', '.join(missing)}")
    point = {}
    for variable in variables:
        point[variable.name] = value = float(values[variable.name])
        _require_inside(LIMITS[variable.name] if variable.idle else variable, value)
    return point


def _whole_space(spec: StudySpec, phantom: "Phantom | None") -> tuple[list[Variable], list[str]]:
    if spec.problem is not None:
        space = get_problem(spec.problem, spec.dimensions).space
        boxes = zip(space.lower, space.upper, space.initial_lower, space.initial_upper, strict=True)
        variables = [
            Variable(f"x{index}", float(low), float(high), float(first), float(last))
            for index, (low, high, first, last) in enumerate(boxes, 1)
        ]
        return variables, [f"f{index + 1}" for index in range(space.objectives)]
    if (given := spec.variables) is None:
        return case_variables(phantom, spec.engine_name), list(ORGANS)
    for it in given:
        if it.initial and not it.low <= it.initial[0] < it.initial[1] <= it.high:
            raise InputError(f"{it.name}: the initial range must rise, between low and high")
    variables = [
        Variable(it.name, it.low, it.high, *(it.initial or (it.low, it.high)), it.unit)
        for it in given
    ]
    return variables, spec.objectives or ["f1", "f2"]


def _narrowed(variable: Variable, limits: Variable, low: float, high: float) -> Variable:
    if low > high:
        raise InputError(f"{variable.name}: the range {low:g} to {high:g} runs backwards")
    _require_inside(limits, low)
    _require_inside(limits, high)
    if variable.idle:
        low = high = min(max(variable.low, low), high)
    # Over a range this short the two scales are one, but the coordinates would be too coarse.
    variable = variable._replace(log=variable.log and 0 < 1.001 * low < high)
    first, last = _initial_range(variable, low, high)
    start = None if variable.start is None else min(max(variable.start, low), high)
    return variable._replace(low=low, high=high, initial_low=first, initial_high=last, start=start)


def _initial_range(variable: Variable, low: float, high: float) -> tuple[float, float]:
    """What is left of it between `low` and `high`; or all of that, if too little is left."""
    own = variable.initial_low, variable.initial_high
    first, last = max(low, own[0]), min(high, own[1])
    if first >= last or own == (variable.low, variable.high):
        return low, high

    def width(ends: tuple[float, float]) -> float:
        return coordinate(variable, ends[1]) - coordinate(variable, ends[0])

    # Algorithms scale their steps by this range, so a sliver of a guess would pin the search.
    guessed = variable.start is not None
    if guessed and width((first, last)) < min(width(own), width((low, high))) / 2:
        return low, high
    return first, last


def _require_inside(variable: Variable, value: float) -> None:
    if not variable.low <= value <= variable.high:
        raise InputError(
            f"{variable.name} = {value:g} is outside its range, "
            f"{variable.low:g} to {variable.high:g} {variable.unit}".strip()
        )


def _require_known(given: Mapping[str, object], names: list[str]) -> None:
    for name in given:
        if name not in names:
            nearest = difflib.get_close_matches(name.lower(), names, n=1)
            hint = f"did you mean {nearest[0]}?" if nearest else f"choose from {', '.join(names)}"
            raise InputError(f"unknown parameter {name!r}: {hint}")
