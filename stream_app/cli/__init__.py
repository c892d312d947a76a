"""The `loadstream` command, one module for each subcommand."""
