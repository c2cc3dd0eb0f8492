"""Epidemic control: models, theory, surveillance data and fitting."""
