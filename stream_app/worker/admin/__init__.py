"""What `loadstream meters` does to stored meters, from outside the service."""
