"""Which files make up a cohort, and which belong together. `finding` is the way in."""
