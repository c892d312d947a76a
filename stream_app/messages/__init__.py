"""The wire schemas of the topics and routes."""
