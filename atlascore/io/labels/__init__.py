"""What is particular to label files: their checks, their named structures, Slicer's segmentations and surfaces."""
