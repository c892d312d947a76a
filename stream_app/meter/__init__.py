"""One meter's life, as a pure function from state and readings to state and messages."""
