"""An atlas on disk. Begin with `stored`, which says what is in one; `assembly` makes it, and `growth` adds to it."""
