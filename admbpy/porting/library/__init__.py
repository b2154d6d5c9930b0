"""ADMB's arrays, functions and streams, for translated templates. They work on plain numbers and on a tape alike."""
