"""From many models' forecasts to one, with its intervals and tomorrow's peak. Start at `ensemble`."""
