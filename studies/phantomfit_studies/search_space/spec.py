"""Defines the request for a study, and derives its variables and points from it."""

import difflib
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Annotated, Any, Self

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, ValidationError, model_validator

from phantomfit_anatomy.case import ORGANS
from phantomfit_common.errors import InputError
from phantomfit_optimizer.algorithm import BATCH_SIZE
from phantomfit_optimizer.axis import LEAST_LOG_RATIO, MOST_CHOICES, range_fault
from phantomfit_optimizer.problems import get_problem
from phantomfit_optimizer.registry import DEFAULT_ALGORITHM
from phantomfit_phantom.model import OWN_ENGINES
from phantomfit_studies.search_space.case_variables import LIMITS, case_variables
from phantomfit_studies.search_space.optimizer_view import axis_of
from phantomfit_studies.storage.records import BUILTIN, EXTERNAL, Variable
from phantomfit_studies.storage.storable import plain_text
from phantomfit_studies.storage.tables import MAX_ID

if TYPE_CHECKING:
    from phantomfit_phantom.meshed import Phantom

MAX_BUDGET = 1_000_000
MAX_VARIABLES = 200
MAX_MAGNITUDE = 1e100
"""The largest magnitude of a bound or an objective, so that squares and volumes stay finite."""
NAME_PATTERN = r"^[A-Za-z0-9_][A-Za-z0-9_.-]{0,63}$"

Name = Annotated[str, Field(pattern=NAME_PATTERN)]
Label = Annotated[str, Field(max_length=200), AfterValidator(plain_text)]
Number = Annotated[float, Field(ge=-MAX_MAGNITUDE, le=MAX_MAGNITUDE, allow_inf_nan=False)]
Value = Number | Label
"""A parameter's value. A categorical one takes the name of a choice, or its index from 0."""
Id = Annotated[int, Field(ge=1, le=MAX_ID)]
Priority = Annotated[int, Field(ge=-100, le=100)]
Delay = Annotated[float, Field(ge=0, le=3600, allow_inf_nan=False)]


class VariableSpec(BaseModel):
    """One input of your own simulator: a real or integer range, or a list of choices."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    name: Name
    low: Number | None = Field(
        None,
        description="The lower bound, in `unit`. It and `high` are required unless `choices` is "
        "given.",
    )
    high: Number | None = None
    unit: Label = ""
    initial: tuple[Number, Number] | None = Field(
        None, description="The range in which the search starts. By default, `low` to `high`."
    )
    log: bool = Field(False, description="Search it on a logarithmic scale.")
    integer: bool = Field(False, description="Whether it takes whole numbers only.")
    choices: list[Label] | None = Field(
        None,
        min_length=1,
        max_length=MOST_CHOICES,
        description="The names of the possible values, for a categorical variable.",
    )

    @model_validator(mode="after")
    def _is_of_one_kind(self) -> Self:
        if self.choices is None:
            if self.low is None or self.high is None:
                raise ValueError(f"{self.name} needs low and high, or choices")
        elif self.log or self.integer or {self.low, self.high, self.initial} != {None}:
            raise ValueError(f"{self.name} has choices, so it takes no range, log or integer")
        elif len(set(self.choices)) < len(self.choices):
            raise ValueError(f"{self.name} has a choice twice")
        return self


class StudySpec(BaseModel):
    """The settings for a new study of a case, of a test problem, or of your own variables."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    name: Label | None = Field(
        None, description="The study's name. By default, the name of the case or the test problem."
    )
    case_id: Id | None = None
    problem: Name | None = Field(None, description="A test problem, such as zdt1.")
    dimensions: int | None = Field(
        None, ge=1, le=MAX_VARIABLES, description="The test problem's number of variables."
    )
    delay_seconds: tuple[Delay, Delay] | None = Field(
        None,
        description="The shortest and longest time, in seconds, that each trial of a test problem "
        "sleeps. Use it to imitate slow simulations on a cluster.",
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
    constraints: list[Name] = Field(
        [],
        max_length=20,
        description="Names of your own simulator's constraint outputs. A trial is infeasible if "
        "any of them is above 0.",
    )
    engine: Name | None = Field(
        None,
        description="The engine that simulates the trials: builtin, sofa, a name that a worker "
        "registers, or external for ask and tell. By default external for your own variables, and "
        "otherwise builtin.",
    )
    budget: int = Field(300, ge=1, le=MAX_BUDGET, description="The number of trials.")
    patience: int | None = Field(
        None,
        ge=1,
        le=MAX_BUDGET,
        description="For a case: end the search early once this many trials in a row have raised "
        "the best mean Dice by less than 0.005 in all. At least three times this many trials run "
        "before it can end early.",
    )
    seed: int = Field(0, ge=0, le=2**63 - 1)
    algorithm: Name = DEFAULT_ALGORITHM
    options: dict[str, Any] = Field({}, description="The algorithm's options.")
    batch_size: int = Field(BATCH_SIZE, ge=1, le=1000)
    overlap: bool = Field(
        False,
        description="Propose new trials while earlier ones are still running. Workers stay busy, "
        "but the trials then depend on timing as well as on the seed.",
    )
    fixed: dict[Name, Value] = Field(
        {}, description="Parameters to hold fixed, each with its value."
    )
    bounds: dict[Name, tuple[Number, Number]] = Field(
        {}, description="The range to search, as [low, high], by parameter name."
    )
    points: list[dict[Name, Value]] = Field(
        [],
        max_length=1000,
        description="Hand-picked sets of parameter values to run first. They count towards the "
        "budget.",
    )
    start_from: Id | None = Field(
        None,
        description="The id of an earlier study of the same case, problem or variables, on the "
        "same engine. Its trials that lie in this study's ranges are inherited, and use no "
        "budget. The new study uses the same phantom model.",
    )
    refine: bool = Field(
        True,
        description="For a case: when the study completes, refine the chosen trial, or else the "
        "one with the best mean Dice.",
    )
    project: Name | None = Field(
        None,
        description="The project to create the study in. By default, the project of the case or "
        "of `start_from`, or else the token's own.",
    )
    priority: Priority = Field(
        0,
        description="Within a project, studies with a higher priority get worker slots first, and "
        "those with equal priority share them.",
    )

    @model_validator(mode="after")
    def _is_of_one_thing(self) -> Self:
        if sum(it is not None for it in (self.case_id, self.problem, self.variables)) != 1:
            raise ValueError("give exactly one of case_id, problem and variables")
        if self.problem is None and (self.dimensions or self.delay_seconds):
            raise ValueError("dimensions and delay_seconds belong to a test problem")
        if self.case_id is None and self.patience:
            raise ValueError("patience belongs to a study of a case")
        if self.variables is None and self.objectives is not None:
            raise ValueError("objectives can be named only for your own variables")
        if self.variables is None and self.constraints:
            raise ValueError("constraints can be named only for your own variables")
        if self.variables is not None and self.engine in OWN_ENGINES:
            raise ValueError(f"engine {self.engine} cannot run your own variables")
        if self.problem is not None and self.engine in OWN_ENGINES and self.engine != BUILTIN:
            raise ValueError(f"engine {self.engine} cannot run a test problem")
        return self

    @property
    def engine_name(self) -> str:
        """The named engine. By default it is `external` with `variables`, and else `builtin`."""
        return self.engine or (BUILTIN if self.variables is None else EXTERNAL)


def study_spec(**values: Any) -> StudySpec:
    """Build a `StudySpec`, raising `InputError` instead of `ValidationError` for a bad value."""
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
    """Return the study's variables, narrowed and fixed as asked, and its objectives' names.

    `phantom` is the case's phantom, in the study's model.
    """
    variables, objectives = _whole_space(spec, phantom)
    names, outputs = [variable.name for variable in variables], objectives + spec.constraints
    for kind, given in (("variable", names), ("objective", objectives), ("output", outputs)):
        if twice := [name for name in given if given.count(name) > 1]:
            raise InputError(f"{kind} {twice[0]} is named twice")
    if both := sorted(spec.fixed.keys() & spec.bounds.keys()):
        raise InputError(f"{both[0]} is both fixed and narrowed")
    _require_known(spec.bounds | spec.fixed, names)
    ranges = dict(spec.bounds)
    for it in variables:
        if it.name in spec.fixed:
            ranges[it.name] = (value := _number(it, spec.fixed[it.name]), value)
        elif it.choices and it.name in ranges:
            raise InputError(f"{it.name} is categorical, so it cannot be narrowed")
    variables = [
        _narrowed(
            it, LIMITS[it.name] if spec.case_id else it, *ranges.get(it.name, (it.low, it.high))
        )
        for it in variables
    ]
    if all(variable.fixed for variable in variables):
        raise InputError("every parameter is fixed: leave at least one to search")
    return variables, objectives


def complete_point(
    variables: Sequence[Variable], given: Mapping[str, float | str]
) -> dict[str, float]:
    """Check a point, and return the value of every variable, in the variables' order.

    `given` may leave out a variable that is fixed, or that has a default within its range.
    """
    _require_known(given, [variable.name for variable in variables])
    values: dict[str, float | str] = {it.name: it.low for it in variables if it.fixed}
    for it in variables:
        if it.default is not None and it.low <= it.default <= it.high:
            values[it.name] = it.default
    values.update(given)
    if missing := [it.name for it in variables if it.name not in values]:
        raise InputError(f"the point gives no value for {', '.join(missing)}")
    point = {}
    for variable in variables:
        point[variable.name] = value = _number(variable, values[variable.name])
        _require_inside(LIMITS[variable.name] if variable.idle else variable, value)
    return point


def _whole_space(spec: StudySpec, phantom: "Phantom | None") -> tuple[list[Variable], list[str]]:
    """Return the variables and the objectives' names, before any variable is narrowed or fixed."""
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
    return list(map(_own_variable, given)), spec.objectives or ["f1", "f2"]


def _own_variable(it: VariableSpec) -> Variable:
    """Check one of the caller's own variables, and convert it to a `Variable`."""
    if it.low is None or it.high is None:
        last = len(it.choices or ()) - 1.0
        return Variable(it.name, 0.0, last, 0.0, last, it.unit, choices=it.choices)
    if it.initial and not it.low <= it.initial[0] < it.initial[1] <= it.high:
        raise InputError(f"{it.name}: the initial range must rise, between low and high")
    whole = it.low, it.high
    for ends in (whole, first := it.initial or whole):
        if fault := range_fault(*ends, log=it.log, integer=it.integer):
            raise InputError(f"{it.name}: {fault}")
    return Variable(it.name, *whole, *first, it.unit, log=it.log, integer=it.integer)


def _number(variable: Variable, value: float | str) -> float:
    """Convert a value to a float. The name of a choice becomes its index."""
    if variable.choices and isinstance(value, str):
        if value not in variable.choices:
            raise InputError(
                f"{variable.name} = {value!r} is none of {', '.join(variable.choices)}"
            )
        return float(variable.choices.index(value))
    try:
        return float(value)
    except ValueError:
        raise InputError(f"{variable.name} = {value!r} is not a number") from None


def _narrowed(variable: Variable, limits: Variable, low: float, high: float) -> Variable:
    """Restrict a variable to the range from `low` to `high`, which must lie within `limits`."""
    if low > high:
        raise InputError(f"{variable.name}: the range {low:g} to {high:g} runs backwards")
    _require_inside(limits, low)
    _require_inside(limits, high)
    if variable.idle:
        low = high = min(max(variable.low, low), high)
    variable = variable._replace(log=variable.log and 0 < LEAST_LOG_RATIO * low < high)
    first, last = _initial_range(variable, low, high)
    start = None if variable.start is None else min(max(variable.start, low), high)
    return variable._replace(low=low, high=high, initial_low=first, initial_high=last, start=start)


def _initial_range(variable: Variable, low: float, high: float) -> tuple[float, float]:
    """Return the part of the variable's initial range that lies between `low` and `high`.

    If too little of it is left, return the whole range from `low` to `high`.
    """
    own = variable.initial_low, variable.initial_high
    first, last = max(low, own[0]), min(high, own[1])
    if first >= last or own == (variable.low, variable.high):
        return low, high

    def width(ends: tuple[float, float]) -> float:
        axis = axis_of(variable)
        return axis.coordinate(ends[1]) - axis.coordinate(ends[0])

    # Algorithms scale their steps by this range, so a very narrow one would stall the search.
    guessed = variable.start is not None
    if guessed and width((first, last)) < min(width(own), width((low, high))) / 2:
        return low, high
    return first, last


def _require_inside(variable: Variable, value: float) -> None:
    """Raise `InputError`, saying why, unless the variable can take this value."""
    if variable.takes(value):
        return
    if variable.choices:
        allowed = variable.choices[int(variable.low) : int(variable.high) + 1]
        raise InputError(f"{variable.name} must be {' or '.join(map(repr, allowed))}")
    if variable.low <= value <= variable.high:
        raise InputError(f"{variable.name} = {value:g} is not a whole number")
    raise InputError(
        f"{variable.name} = {value:g} is outside its range, "
        f"{variable.low:g} to {variable.high:g} {variable.unit}".strip()
    )


def _require_known(given: Mapping[str, object], names: list[str]) -> None:
    """Raise `InputError` for an unknown parameter name, suggesting the closest known one."""
    for name in given:
        if name not in names:
            nearest = difflib.get_close_matches(name.lower(), names, n=1)
            hint = f"did you mean {nearest[0]}?" if nearest else f"choose from {', '.join(names)}"
            raise InputError(f"unknown parameter {name!r}: {hint}")
