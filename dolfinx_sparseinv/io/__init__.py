"""Mesh files in; fields, probes and pictures out."""
