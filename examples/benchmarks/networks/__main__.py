import os
import sys

# Set before torch loads: a pool of threads cannot be forked, so each run starts its own.
os.environ |= {"OMP_NUM_THREADS": "1", "MKL_NUM_THREADS": "1", "TOKENIZERS_PARALLELISM": "false"}

try:
    from .cli import main

    sys.exit(main())
except ModuleNotFoundError as error:
    sys.exit(f'{error}. Install what the benchmark needs with: pip install ".[benchmarks]"')
except KeyboardInterrupt:
    sys.exit("Interrupted. The same command, without --fresh, goes on from the saved runs.")
