"""The `jbqa` command."""
