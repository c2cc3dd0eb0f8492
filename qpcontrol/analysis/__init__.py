"""Studies of policies and solvers: comparison, feasibility, tuning, sweeps and the solver benchmark."""
