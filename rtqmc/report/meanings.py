"""What an output is, and which way its sign runs, for a reader who has not seen the study."""

from collections.abc import Mapping
from typing import Any

from rtqmc.results.summary import pores_text

_SUBJECTS = {"u": "head", "gradient": "head's gradient", "flux": "flux"}
_KINDS = ("average", "integral", "square", "energy", "outflow", "point", "field", "travel-time")


def meaning(keys: Mapping[str, Any]) -> str:
    """From the keys of a built-in output. A user's own has none."""
    if keys["kind"] not in _KINDS:
        return ""
    subject, boundary = _SUBJECTS.get(keys.get("of", ""), ""), _listed(keys.get("boundary", ""))
    if "direction" in keys and subject:
        subject += f" along {_place(keys['direction'])}"
    region = keys.get("region")
    within = "the domain" if region is None else _listed(region) if isinstance(region, str) else "a box"
    is_across = "direction" in keys or "leaving" in keys
    things = {
        "average": f"the average {subject} over {within}",
        "integral": f"the integral of the {subject} over {boundary if 'boundary' in keys else within}",
        "square": f"the integral of the squared {subject} over {within}",
        "energy": f"the energy that the flow dissipates in {within}",
        "outflow": f"the flow across {boundary}" if is_across else f"the flow out of the ground through {boundary}",
        "point": f"the {subject} at {_place(keys.get('at', ''))}",
        "field": f"the {subject} throughout {within}",
        "travel-time": f"the time that water takes {'to reach' if keys.get('backward') else 'from'} "
        + _place(keys.get("start", "")),
    }
    thing = things[keys["kind"]]
    if keys["kind"] == "travel-time":
        thing += f", with {pores_text(keys)}"
    if "due_to" in keys:
        return f"This is the change that {_listed(keys['due_to'])} causes in {thing}. A negative value is a fall."
    return f"This is {thing}." + " A negative value is an inflow." * (keys["kind"] == "outflow" and not is_across)


def _listed(names: Any) -> str:
    return " with ".join(f"“{name}”" for name in ([names] if isinstance(names, str) else names))


def _place(at: Any) -> str:
    if isinstance(at, str):
        return _listed(at)
    if not isinstance(at[0], int | float):
        return f"{len(at)} points" if len(at) > 1 else _place(at[0])
    return f"({', '.join(f'{x:.10g}' for x in at)})"
