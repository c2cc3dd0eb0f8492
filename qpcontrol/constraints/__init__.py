"""Limits and constraints. Each gives its own rows of the QP."""
