"""`python -m pde_m3c` is the `pde-m3c` command."""

import sys

from pde_m3c.cli import main

sys.exit(main())
