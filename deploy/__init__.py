"""Files for running Loadstream: its image, and local servers for development."""
