"""Declare: run a model function once and record its parameters, terms and reports."""
