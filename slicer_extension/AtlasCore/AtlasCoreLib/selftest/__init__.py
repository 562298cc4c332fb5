"""The test that runs in the application itself."""
