"""The scenario file: one TOML text for a model, its limits, a start and the policies to compare."""
