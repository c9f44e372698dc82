"""Gives each structure its identity and its α/β, unless the user has set them."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

from phantomfit_anatomy.readers.structures import Contents, Structure
from phantomfit_anatomy.roles import Identity, identify, stated_identity
from phantomfit_anatomy.roles.names import ROLES
from phantomfit_common.arguments import argument
from phantomfit_common.errors import InputError
from phantomfit_dose.biology import ORGAN_ALPHA_BETA_GY, TARGET_ALPHA_BETA_GY
from phantomfit_dose.embrace import POINT_AIMS

LEAST_ALPHA_BETA_GY, MOST_ALPHA_BETA_GY = 0.1, 100.0


@dataclass(frozen=True)
class Tissues:
    """The roles and the α/β values that the user has set.

    Attributes:
        roles: A role or a kind for each structure, by the structure's name.
        alpha_beta: α/β in Gy, by a structure's name, by a role, or for every `target` or `organ`.
    """

    roles: Mapping[str, str] = field(default_factory=dict)
    alpha_beta: Mapping[str, float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for role in self.roles.values():
            stated_identity(role)
        for name, gy in self.alpha_beta.items():
            if not LEAST_ALPHA_BETA_GY <= gy <= MOST_ALPHA_BETA_GY:
                raise InputError(
                    f"{argument('alpha_beta')} {name}: must be from {LEAST_ALPHA_BETA_GY:g} to"
                    f" {MOST_ALPHA_BETA_GY:g} Gy, not {gy:g}"
                )

    def identify(self, structures: Sequence[tuple[str, str]]) -> list[Identity]:
        """Identify a scan's structures, each given as its name and its interpreted type."""
        stated = {_key(name): stated_identity(role) for name, role in self.roles.items()}
        own = [stated.get(_key(name)) for name, _ in structures]
        taken = {identity.role for identity in own if identity} - {None}
        return [
            given or (found._replace(role=None, guess=None) if found.role in taken else found)
            for given, found in zip(own, identify(structures), strict=True)
        ]

    def identities(self, structures: Iterable[Structure]) -> dict[Structure, Identity]:
        """Identify each of a scan's structures, giving priority to the roles that the user set."""
        structures = list(structures)
        found = self.identify([(it.name, it.interpreted_type) for it in structures])
        return dict(zip(structures, found, strict=True))

    def is_stated(self, name: str) -> bool:
        """Tell whether the user has given this structure a role."""
        return _key(name) in map(_key, self.roles)

    def alpha_beta_of(self, name: str, identity: Identity, usual: float | None = None) -> float:
        """Return a structure's α/β in Gy.

        The user's most specific setting comes first, then `usual`, then the default for its kind.
        """
        given = {_key(key): gy for key, gy in self.alpha_beta.items()}
        is_target = identity.kind == "target"
        for key in (_key(name), identity.role, "target" if is_target else "organ"):
            if key in given:
                return given[key]
        return usual or (TARGET_ALPHA_BETA_GY if is_target else ORGAN_ALPHA_BETA_GY)

    def check_names(self, contents: Contents | None, others: Iterable[str] = ()) -> None:
        """Refuse a setting for a structure that is neither in the file nor among the `others`."""
        names = [*others, *(it.name for it in (contents.structures if contents else ()))]
        known = set(map(_key, names))
        for where, given, more in (
            (argument("role"), self.roles, ()),
            (argument("alpha_beta"), self.alpha_beta, (*ROLES, *POINT_AIMS, "target", "organ")),
        ):
            if unknown := [name for name in given if _key(name) not in known.union(more)]:
                listing = f"choose from {', '.join(names[:30])}" if names else "none was given"
                raise InputError(f"{where} {unknown[0]}: there is no such structure; {listing}")


def guess_notes(identities: Iterable[tuple[str, Identity]]) -> list[str]:
    """Write a sentence for each named structure whose identity was guessed."""
    return [f"{name} is taken to be {it.guess}." for name, it in identities if it.guess]


def _key(name: str) -> str:
    """Normalize a name, so that letter case, outer spaces and `_` for `-` do not matter."""
    return name.strip().casefold().replace("_", "-")
