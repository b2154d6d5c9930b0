"""A fitted model on new data. ``predict.py`` is the way in."""
