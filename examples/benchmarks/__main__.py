import os
import sys

# Set before NumPy and torch load: a run gets one thread, and a pool of threads cannot be forked.
for variable in ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ[variable] = "1"
os.environ["TOKENIZERS_PARALLELISM"] = "false"

try:
    from .cli import main
except ModuleNotFoundError as error:
    sys.exit(f'{error}. Install the benchmark\'s peers with: pip install ".[benchmarks]"')

try:
    sys.exit(main())
except KeyboardInterrupt:
    sys.exit("Interrupted. Finished runs are saved; the same command, without --fresh, goes on.")
