"""The ``sparseinv`` command."""
