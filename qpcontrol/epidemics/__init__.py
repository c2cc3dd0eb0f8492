"""Epidemic control: models, theory, surveillance data and fitting."""

from qpcontrol.epidemics.models import seir, sihrd, sir

__all__ = ["seir", "sihrd", "sir"]
