"""What is particular to label files: their checks, Slicer's segmentations and surfaces."""
