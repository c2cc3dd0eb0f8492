"""Estimators: from delayed, partial or noisy measurements to the state a policy acts on."""
