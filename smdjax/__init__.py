"""Solve Markov decision processes from samples, by stochastic mirror descent in JAX.

The public names are listed in ``__init__.pyi``. Each is imported on first use, so that
``smdjax --help`` does not wait for JAX.
"""

import lazy_loader

__version__ = "0.2.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
