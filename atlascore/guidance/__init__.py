"""What a cohort's labels add to its alignment. Begin with `aligning`."""
