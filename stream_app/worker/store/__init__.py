"""What is kept in Redis or Valkey: the meters' states, their ledger, the weather and recent alerts."""
