"""Files that hold positions: tables of points, 3D Slicer's markups, and meshes."""
