"""Sensors, predictors and observers: what stands between the plant and the policy."""
