"""The entry point of ``python -m rka_gpu``, which runs the ``rka-gpu`` command."""

import sys

from ._cli import main

sys.exit(main())
