"""The schemes that have a name in study files, and the choice among them."""

from copy import copy
from importlib import import_module

from skfem import BilinearForm, LinearForm

from rtqmc.base.checks import number_above, one_of, spelled_as, whole_number
from rtqmc.base.errors import InputError
from rtqmc.schemes.hybridized import HybridizedScheme
from rtqmc.schemes.primal import PrimalScheme
from rtqmc.schemes.scheme import Scheme

_FILES = ("mixed", "ldg_h", "hho", "conforming")
MOST_QUADRATURE = 30

BUILT_IN: dict[str, type[Scheme]] = {
    scheme.name: scheme for file in _FILES for scheme in import_module(f"rtqmc.schemes.{file}").SCHEMES
}
_ALIASES = {alias: (scheme, degree) for scheme in BUILT_IN.values() for alias, degree in scheme.aliases.items()}
# Reversed, so that the first scheme with a synonym keeps it.
_SYNONYMS = {synonym: name for name, scheme in reversed(BUILT_IN.items()) for synonym in scheme.suggested_for}

SchemeChoice = str | Scheme | type[Scheme]
"""A name, perhaps with its degree as in "ldg-h:1"; or a user's own class, or an instance of it."""


def degrees(name: object, cell_type: str) -> tuple[int, ...]:
    """The degrees in which a built-in scheme exists on a kind of cell, the default first."""
    known = spelled_as(name, BUILT_IN)
    return () if known is None else BUILT_IN[known].degrees.get(cell_type, ())


def is_built_in(scheme: Scheme) -> bool:
    """Whether it is one of the package's own, and not a user's."""
    return BUILT_IN.get(scheme.name) is type(scheme)


def built_in(name: str, degree: int | None = None, *, tau: float | str | None = None) -> Scheme:
    """A built-in scheme as an object that carries its degree and its τ, for `discretize` or `compare`.

    Args:
        name: Such as "ldg-h", or with its degree "ldg-h:2".
        degree: By default the lowest.
        tau: As for `discretize`. In `compare` it takes the place of the model's.

    >>> import rtqmc
    >>> problem = rtqmc.Problem(rtqmc.builtin_mesh("square"), rtqmc.Lognormal(quantity="conductivity"), source=1)
    >>> scheme = rtqmc.discretize(problem, built_in("ldg-h", 1, tau=2)).scheme
    >>> scheme.label, scheme.tau
    ('ldg-h:1', 2.0)
    """
    if not isinstance(name, str):
        raise InputError(f'the name is {name!r}. Give that of a built-in scheme, such as "ldg-h".')
    scheme, stated = _named(name)
    scheme.requested_degree, scheme.requested_tau = _one_degree(degree, stated), check_tau(tau)
    if tau is not None and not scheme.is_stabilized:
        raise InputError(f"{scheme.name} has no stabilization. Leave tau out.")
    return scheme


def check_tau(tau: object) -> float | str | None:
    """`tau` as a positive number, "auto", or None if it is not stated."""
    if isinstance(tau, str):
        return one_of("tau (unless a number)", tau, ["auto"])
    return None if tau is None else number_above("tau", tau)


def _one_degree(degree: int | None, stated: list[int]) -> int | None:
    stated = stated if degree is None else [whole_number("degree", degree, 0), *stated]
    if len(set(stated)) > 1:
        raise InputError(f"the scheme is given the degrees {stated[0]} and {stated[-1]}. Keep one.")
    return stated[0] if stated else None


def choose_scheme(
    cell_type: str, choice: SchemeChoice, degree: int | None = None, quadrature: int | None = None
) -> Scheme:
    """A new instance of the scheme, with its cell, degree and quadrature set. Its τ is set later."""
    scheme, stated = _named(choice) if isinstance(choice, str) else _own(choice)
    degree = _one_degree(degree, stated)
    existing = scheme.degrees.get(cell_type, ())
    if not existing or degree not in (None, *existing):
        offered = BUILT_IN | {scheme.name: type(scheme)}
        listed = ", ".join(text for other in offered.values() for text in _choices(other, cell_type))
        asked = scheme.name if degree is None else f"{scheme.name} of degree {degree}"
        raise InputError(f"there is no {asked} on {cell_type} cells. Choose from (name:degree) {listed}.")

    scheme.cell_type = cell_type
    scheme.degree = scheme.requested_degree = existing[0] if degree is None else degree
    asked_for = 0 if quadrature is None else whole_number("quadrature", quadrature, 0, MOST_QUADRATURE)
    scheme.quadrature = max(2, 2 * scheme.highest_degree, asked_for)  # so that the mass matrices are exact
    return scheme


def _choices(scheme: type[Scheme], cell_type: str) -> list[str]:
    known = sorted(scheme.degrees.get(cell_type, ()))
    is_range = len(known) > 2 and known[-1] - known[0] == len(known) - 1
    return [f"{scheme.name}:{known[0]} to {known[-1]}"] if is_range else [f"{scheme.name}:{k}" for k in known]


def _named(text: str) -> tuple[Scheme, list[int]]:
    name, colon, suffix = (part.strip() for part in text.partition(":"))
    stated = [whole_number(f"the degree of {name}", int(suffix) if suffix.isdecimal() else suffix, 0)] if colon else []
    name = one_of("scheme", name, [*BUILT_IN, *_ALIASES], _SYNONYMS)
    if name in _ALIASES:
        kind, degree = _ALIASES[name]
        return kind(), [*stated, degree]
    return BUILT_IN[name](), stated


def _own(choice: object) -> tuple[Scheme, list[int]]:
    kind = choice if isinstance(choice, type) else type(choice)
    if not issubclass(kind, HybridizedScheme | PrimalScheme):
        raise InputError(
            f'the scheme is {choice!r}. Give a name, such as "rt", or a subclass of HybridizedScheme or PrimalScheme.'
        )
    missing = [key for key in ("name", "degrees") if not hasattr(kind, key)] + sorted(kind.__abstractmethods__)
    if missing:
        raise InputError(f"the scheme {kind.__name__} lacks {' and '.join(missing)}. Define that in its class.")
    if hasattr(kind, "stabilisation"):
        raise InputError(f"the scheme {kind.__name__} has a stabilisation. Spell it stabilization, or it is not used.")
    for key in ("darcy", "divergence", "normal_flux", "stabilization", "stiffness", "load"):
        if not isinstance(getattr(kind, key, None), BilinearForm | LinearForm | None):
            raise InputError(
                f"{kind.__name__}.{key} is not a form. Wrap it in skfem.BilinearForm, or a load in LinearForm."
            )
    scheme = copy(choice) if isinstance(choice, Scheme) else kind()
    degree = getattr(scheme, "requested_degree", None)
    return scheme, [] if degree is None else [whole_number("degree", degree, 0)]
