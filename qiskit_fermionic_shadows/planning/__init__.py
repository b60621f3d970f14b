"""From a target to its rounds: the one owner of pilots, margins and forecasts."""
