"""Runs Python source as an Isolatch guest."""

from . import stdlib

# First, so that this package's own imports compile nothing either.
stdlib.install()
