"""Policies that plan ahead by nonlinear programming: MPC and the open-loop optimum."""
