"""Optimization-based safe control."""
