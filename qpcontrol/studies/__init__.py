"""The papers' results, recomputed. Each public module is one paper, defined by its function `study()`."""
