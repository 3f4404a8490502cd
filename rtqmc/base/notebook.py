"""How a result draws itself in a notebook. The report lies above the results, so the package sets this on import."""

from collections.abc import Callable
from typing import Any

to_html: Callable[[Any], str]
