"""Models and expressions: from text or Python to CasADi SX, and derivatives along the dynamics."""
