"""Means, variances and error bars for Darcy flow with a random coefficient.

>>> import rtqmc
>>> field = rtqmc.Lognormal(rtqmc.Sine(count=10), quantity="conductivity")
>>> problem = rtqmc.Problem(rtqmc.builtin_mesh("flow-cell"), field, dirichlet={"inlet": 1, "outlet": 0})
>>> result = rtqmc.estimate(rtqmc.discretize(problem), {"discharge": rtqmc.Outflow("outlet")}, points=64)
>>> round(result["discharge"].mean, 2)
1.01
"""

from importlib import import_module as _import_module

import lazy_loader

from rtqmc.base import notebook as _notebook

# The names are listed in __init__.pyi and load on first use, so that the command line starts at once.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
__version__ = "0.1.0"
_notebook.to_html = lambda outcome: _import_module("rtqmc.report.page").notebook_html(outcome)
