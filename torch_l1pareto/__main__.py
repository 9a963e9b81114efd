"""`python -m torch_l1pareto`, which is `l1pareto` in the form that `torchrun -m` takes."""

import sys

from torch_l1pareto.cli import main

if __name__ == "__main__":
    sys.exit(main())
