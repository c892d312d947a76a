"""A batch of records on its way to forecasts: gathering, routing to meters, rounds, opening the states, stepping."""
