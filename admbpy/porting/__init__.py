"""ADMB's templates: ``translation/`` turns one into Python, which ``library/`` and ``running/`` then run."""
