"""Scans and label maps in image files. `volumes` reads and writes them, whatever their format."""
