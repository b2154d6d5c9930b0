"""Run a translated template as ADMB would, and make a model of it.

``template.py`` is the class that a translation derives from, with the declarations of ``kinds.py``. ``execution.py``
takes it through its sections, ``history.py`` records it phase by phase, and ``model.py`` declares the result to admbpy.
``outputs.py`` serves ``admbpy run``, and ``bridge.py`` serves ``admbpy port``.
"""
