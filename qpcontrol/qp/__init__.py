"""Quadratic and linear programs: posing, scaling, solving, checking and diagnosing them."""
