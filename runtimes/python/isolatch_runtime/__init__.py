"""Runs Python source as an Isolatch guest."""
