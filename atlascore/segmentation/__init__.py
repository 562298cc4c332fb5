"""Labelling scans with an atlas. Begin with `steps`."""
