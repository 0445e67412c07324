"""``python -m dolfinx_sparseinv`` is the ``sparseinv`` command."""

import sys

from .cli.main import main

sys.exit(main())
