"""Speed and memory, as ratios to peers on the same work. Run `python -m benchmarks` from the checkout."""

import os

# The CPU settings that cbfpy recommends. They must be in place before JAX and NumPy load.
os.environ.update(
    JAX_ENABLE_X64="1", JAX_PLATFORMS="cpu", XLA_FLAGS="--xla_cpu_multi_thread_eigen=false", OPENBLAS_NUM_THREADS="1"
)
