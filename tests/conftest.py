import os

import jax

os.environ["MPLBACKEND"] = "Agg"
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 4)
# The problems are tiny, so nearly all the time goes into compiling.
jax.config.update("jax_disable_most_optimizations", True)
