"""Labelling a scan with an atlas. `steps` is the way in."""
