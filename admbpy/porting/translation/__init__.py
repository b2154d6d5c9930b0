"""Turn an ADMB template into a Python model file.

``sections.py`` and ``preprocessor.py`` give each section as plain C++, and ``grammar.py`` parses that into the tree of
``syntax.py``. ``scopes.py`` finds what each name means and ``meaning.py`` what each expression is. ``counters.py``,
``variation.py`` and ``jumps.py`` prepare loops and branches for the tape, and ``module.py`` writes the Python.
"""

from admbpy.porting.translation.module import Translation, translate

__all__ = ["Translation", "translate"]
