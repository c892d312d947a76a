"""`python -m stream_app` is the `loadstream` command."""

from stream_app.cli.main import main

main()
