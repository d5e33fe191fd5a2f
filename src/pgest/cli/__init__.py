"""The `pgest` command: one module for each of its commands. They import the rest only when run."""
