"""The compiled objective: programs built from a trace, and the job that feeds them data."""
