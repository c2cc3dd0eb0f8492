"""Policies: the safety filter and its rivals."""
