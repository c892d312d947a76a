"""What the service keeps in Redis or Valkey.

`states` loads and saves the meters' states. It uses `loading` and `writing` for the commands, and `codec` for the
stored form. `commands` are the resets, removals and imports that replace a state. `checkpoint` records how far the
states have got through the readings topic. `weather` and `alerts` keep what their names say, `fleet` reads the states
for HTTP, and `connection` has the clients and their errors.
"""
