"""Solves that keep their digits at any contrast of materials."""
