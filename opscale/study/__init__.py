"""The study file, its runner, the report and the command line."""
