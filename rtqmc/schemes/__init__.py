"""The schemes, a family to a file: spaces and weak forms, and nothing else.

To write your own, subclass `HybridizedScheme` or `PrimalScheme`, and pass the class to `discretize` or `compare`.
The functions here make the usual spaces; any scikit-fem element will do as well. `built_in` gives one of the
package's own schemes as an object.
"""

from rtqmc.fem.elements import CELLS, SIMPLICES, brezzi_douglas_marini, broken, broken_vector, lagrange, raviart_thomas
from rtqmc.fem.spaces import broken_trace, continuous_trace
from rtqmc.schemes.catalogue import built_in
from rtqmc.schemes.hybridized import HybridizedScheme
from rtqmc.schemes.primal import PrimalScheme
from rtqmc.schemes.scheme import Scheme, times

__all__ = [
    "CELLS",
    "SIMPLICES",
    "HybridizedScheme",
    "PrimalScheme",
    "Scheme",
    "brezzi_douglas_marini",
    "broken",
    "broken_trace",
    "broken_vector",
    "built_in",
    "continuous_trace",
    "lagrange",
    "raviart_thomas",
    "times",
]
