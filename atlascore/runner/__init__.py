"""Workers, saved work and progress: the implementations of `tasks.Runner`."""

helper_module: str | None = None
"""Its `main` calls `helpers.serve`. Only a program may set it: an embedded interpreter cannot be started again."""
